"""Vectors and matrices are sparse by state here. An absent entry is an event that cannot happen."""

from __future__ import annotations

from lmte.autodiff.tape import Value, total

Vector = dict[int, Value]
Matrix = dict[int, Vector]


def possible(vector: Vector) -> Vector:
    """Return the vector without its entries that are exactly 0."""
    return {state: weight for state, weight in vector.items() if weight != 0}


def scaled(vector: Vector, factor: Value) -> Vector:
    """Return the vector times a number."""
    return {} if factor == 0 else {state: weight * factor for state, weight in vector.items()}


def added(first: Vector, second: Vector) -> Vector:
    """Return the sum of two vectors."""
    return first | {state: first[state] + more if state in first else more for state, more in second.items()}


def mass(vector: Vector) -> Value:
    """Return the sum of a vector's entries."""
    return total(vector.values())


def normalised(vector: Vector) -> Vector:
    """Return the vector divided by its sum."""
    whole = mass(vector)
    return {state: weight / whole for state, weight in vector.items()}


def advance(vector: Vector, matrix: Matrix, ignoring: int = -1) -> Vector:
    """Return vector @ matrix, without the entry `ignoring`."""
    result: Vector = {}
    for state, weight in vector.items():
        for target, probability in matrix[state].items():
            if target != ignoring:
                flow = weight * probability
                result[target] = result[target] + flow if target in result else flow
    return result


def compose(first: Matrix, second: Matrix) -> Matrix:
    """Return the product of two matrices."""
    return {state: advance(row, second) for state, row in first.items()}


def targets(matrix: Matrix) -> set[int]:
    """Return the states that a matrix can lead to."""
    return {state for row in matrix.values() for state in row}


def inner(a: Vector, b: Vector) -> Value:
    """Return the inner product of two vectors."""
    return total(weight * b[state] for state, weight in a.items() if state in b)
