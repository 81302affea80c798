"""Finite fields, and the orthogonal arrays of strength two that they give (Bose 1938)."""

from functools import cache

import numpy as np

from sobol_core.arrays import Integers


def prime_power(order: int) -> tuple[int, int] | None:
    """(p, k) with p prime and p^k = order, if there are such."""
    prime = next(divisor for divisor in range(2, order + 1) if order % divisor == 0)
    degree = round(np.log(order) / np.log(prime))
    return (prime, degree) if prime**degree == order else None


def next_prime_power(least: int) -> int:
    return next(order for order in range(least, 2 * least + 1) if prime_power(order))


@cache
def field_tables(order: int) -> tuple[Integers, Integers]:
    """The sums and products of GF(order). An element's base-p digits are a polynomial's."""
    factors = prime_power(order)
    if factors is None:
        raise ValueError(f"no field has {order} elements")
    prime, degree = factors
    places = prime ** np.arange(degree)
    digits = np.arange(order)[:, None] // places % prime
    sums = (digits[:, None] + digits) % prime @ places

    def products_if(reduction: Integers) -> Integers:
        """The products if x^degree were the polynomial `reduction`."""
        total, shifted = np.zeros((order, order, degree), dtype=np.int64), digits
        for power in range(degree):
            total += digits[:, None, power, None] * shifted
            carried = np.pad(shifted[:, :-1], ((0, 0), (1, 0)))
            shifted = (carried + shifted[:, -1:] * reduction) % prime
        return total % prime @ places

    # The modulus is irreducible exactly when no two non-zero elements multiply to zero.
    return sums, next(table for table in map(products_if, digits) if table[1:, 1:].all())


def orthogonal_array(order: int, columns: int) -> Integers:
    """order^2 rows in which any two of at most order + 1 columns hold every pair of levels once."""
    sums, products = field_tables(order)
    first, second = np.divmod(np.arange(order**2), order)
    others = sums[first[:, None], products[second, : columns - 1]]
    return np.column_stack([second, others])
