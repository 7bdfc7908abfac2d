"""Every life that an animal can lead among states, listed one by one. This shares no code with lmte.

An animal enters in period k with probability gamma[k], in state s with entry_state[s]. Between periods it
survives by phi of the state that it leaves, and then moves by psi[from, to], whether or not it is away.
Temporary emigration is independent of the move. An animal that is present is caught with p of its state,
and a capture's state is recorded with probability state_known.

A history is a string with a letter for each capture: the state, or ? if that was not recorded.
"""

import itertools
import math
from collections import Counter, defaultdict
from typing import NamedTuple


class Life(NamedTuple):
    """`places` has (state, is_present) for each period alive, and None before entry and after death."""

    places: tuple
    history: str
    probability: float


def lives(design, emigration, values):
    """Return every life that has a probability above 0.

    In `values`, gamma is a list, and alpha and beta are numbers. entry_state, p, phi and state_known are
    mappings by state, and psi is one by (from, to). `phi_older`, if given, replaces phi from the period after
    that of the first capture.
    """
    n_periods, found = len(design.occasions), []

    def records(k, j, state, is_present):
        is_surveyed = not {(k + 1, j + 1), (k + 1, j + 1, state)} & set(design.skipped)
        p = values["p"][state] if is_present and is_surveyed else 0.0
        known = values["state_known"][state] if "state_known" in values else 1.0
        return [("0", 1 - p), (state, p * known), ("?", p * (1 - known))]

    def end(places, history, probability):
        places += (None,) * (n_periods - len(places))
        found.append(Life(places, history.ljust(sum(design.occasions), "0"), probability))

    def live(places, history, probability):
        k, (state, is_present) = len(places) - 1, places[-1]
        is_older = "phi_older" in values and set(history) - {"0"}
        away = 0.0 if emigration == "none" else values["alpha"]
        if emigration == "markov" and not is_present:
            away = 1 - values["beta"]
        for seen in itertools.product(*(records(k, j, *places[-1]) for j in range(design.occasions[k]))):
            longer = history + "".join(code for code, _ in seen)
            so_far = probability * math.prod(share for _, share in seen)
            if so_far == 0:
                continue
            if k == n_periods - 1:
                end(places, longer, so_far)
                continue
            phi = values["phi_older" if is_older else "phi"][state] ** design.intervals[k]
            end(places, longer, so_far * (1 - phi))
            for to in design.states:
                for stays, share in ((True, 1 - away), (False, away)):
                    live((*places, (to, stays)), longer, so_far * phi * values["psi"][state, to] * share)

    for k, state in itertools.product(range(n_periods), design.states):
        entry = values["gamma"][k] * values["entry_state"][state]
        live((None,) * k + ((state, True),), "0" * sum(design.occasions[:k]), entry)
    return found


def history_probabilities(design, emigration, values):
    """Return the probability of each history, that of no capture included."""
    probabilities = defaultdict(float)
    for life in lives(design, emigration, values):
        probabilities[life.history] += life.probability
    return dict(probabilities)


def conditional_probabilities(design, emigration, values):
    """Return the probability of each history, given the occasion and the record of its first capture.

    A first record of ? needs the distribution of the states of newly caught animals. As in multievent
    models, that is entry_state itself, over the states that were surveyed; p does not weight it.
    """
    occasions = [(k, j + 1) for k, size in enumerate(design.occasions, 1) for j in range(size)]
    cohorts = defaultdict(lambda: defaultdict(float))
    for life in lives(design, emigration, values):
        if rest := life.history.lstrip("0"):
            first = len(life.history) - len(rest)
            state, _ = life.places[occasions[first][0] - 1]
            cohorts[first, rest[0], state][life.history] += life.probability

    weights, totals = {}, defaultdict(float)
    for first, record, state in cohorts:
        weight = values["entry_state"][state] * (1 - values["state_known"][state]) if record == "?" else 1.0
        weights[first, record, state] = weight
        totals[first, record] += weight
    probabilities = defaultdict(float)
    for key, cohort in cohorts.items():
        scale = weights[key] / totals[key[:2]] / sum(cohort.values())
        for history, probability in cohort.items():
            probabilities[history] += scale * probability
    return dict(probabilities)


def expected_numbers(design, emigration, values):
    """Return the expected numbers available and alive, each by (period from 1, state)."""
    available, alive = defaultdict(float), defaultdict(float)
    for life in lives(design, emigration, values):
        for period, place in enumerate(life.places, 1):
            if place:
                state, is_present = place
                alive[period, state] += values["N"] * life.probability
                available[period, state] += values["N"] * life.probability * is_present
    return dict(available), dict(alive)


def batch_column(history, design, pooled):
    """Return the counts to which one animal adds, if each period in each state has a new mark.

    They are ("m", state, column) and ("n", state, batch, column), all numbered from 0.
    """
    period = [k for k, size in enumerate(design.occasions) for _ in range(size)]
    captures = [(design.states.index(code), t) for t, code in enumerate(history) if code != "0"]
    if not captures:
        return Counter()
    column = period if pooled else range(len(period))
    (first_state, first), *later = captures
    batch = period[first] * len(design.states) + first_state
    return Counter([("m", first_state, column[first]), *(("n", s, batch, column[t]) for s, t in later)])
