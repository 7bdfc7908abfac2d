"""Load the example data that come with lmte."""

from lmte.data import BatchCounts, Design

__all__ = ["mantella"]


def mantella() -> BatchCounts:
    """Return period totals of batch-marked golden mantella frogs (Mantella aurantiaca), 2014 to 2016.

    Collected by Madagasikara Voakajy and first analysed by Zhang and colleagues. These are the totals
    printed by Skopalova, Belmont and Zhang in "Estimating temporary emigration from capture-recapture
    data in the presence of latent identification"; the counts per occasion are not public.
    """
    marked = [1090, 295, 115, 686, 403, 141]
    recaptured = [
        [219, 55, 17, 255, 90, 15],
        [0, 43, 42, 41, 62, 37],
        [0, 0, 35, 7, 2, 0],
        [0, 0, 0, 174, 81, 30],
        [0, 0, 0, 0, 107, 13],
        [0, 0, 0, 0, 0, 1],
    ]
    return BatchCounts(marked, recaptured, Design([3, 3, 3, 4, 4, 4]), pooled=True)
