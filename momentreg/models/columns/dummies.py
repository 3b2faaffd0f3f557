"""The ``Stack`` for very many dummies, which never forms them as columns.

A stack centres some columns, finds the redundant ones and makes the rest orthogonal. A term such as
``C(county)`` would need a dense column for every level. Here its dummies stay integer codes, and
are orthogonalised through their cross-product, which is only a table of weighted counts.

A column is *coded* if it is a dummy or the intercept, and *dense* otherwise. A dummy is a
``Column`` whose ``given`` is an ``Indicator``: a factor's codes and one level. The matrix S has the
coded columns, and then a dummy for each level of each absorbed factor. It is held as ``Cells``,
which keeps one sparse row for each combination of levels that occurs.

Throughout, ``absorbed`` has the integer codes of each absorbed factor, and n counts the rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from momentreg.data.columns import Column, Indicator, dummy_lookups
from momentreg.models.columns.stacks import CENTRING_ERROR, DenseStack, Stack
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import Array, reciprocal, scale_rows
from momentreg.numerics.linalg import COLLINEAR, gram_root
from momentreg.numerics.virtual.cells import Cells, find_cells
from momentreg.numerics.virtual.implicit import Implicit

# Dense columns are faster below this number of dummies, or this number of dummies times rows.
FEWEST = 30
FEWEST_CELLS = 1e6
# Each dummy needs its mean in every absorbed level, so those must be far fewer than the rows.
_LEAST_ROWS_PER_LEVEL = 8
# An eigenvalue of the dummies' correlations is zero below this. Dummies are collinear exactly or
# not at all, so their cross-product can show their rank.
_ZERO_EIGENVALUE = 1e-11
# The least share of weight that codes can bear, as a robust variance loses twice its digits.
_LIGHTEST_SHARE = 1e-4


def pays(
    columns: Sequence[Column], n: int, absorbed: Sequence[Array], weight: Array | None = None
) -> bool:
    """Whether a ``DummyStack`` is faster than dense columns, and as accurate under the weights."""
    n_dummies = sum(map(_is_dummy, columns))
    is_large = n_dummies >= FEWEST and n * n_dummies >= FEWEST_CELLS
    if not is_large or _count_levels(absorbed) > n / _LEAST_ROWS_PER_LEVEL:
        return False
    return weight is None or _keeps_digits(columns, tuple(absorbed), weight)


def peak_memory(columns: Sequence[Column], n: int, absorbed: Sequence[Array]) -> float:
    """About how many numbers a fit on a ``DummyStack`` holds at once."""
    p = len(columns)
    n_dense = p - sum(map(_is_dummy, columns))
    in_square_matrices = 24.0 * p**2
    in_effects = 8 * p * _count_levels(absorbed)
    in_dense_columns = 4 * n * n_dense
    return in_square_matrices + in_effects + in_dense_columns


class DummyStack(Stack):
    """Columns with many dummies: net of absorbed effects, and times the root of the weights.

    ``B = S @ to_basis`` is a basis, orthonormal under the weights, of the coded columns net of the
    absorbed effects. Before weighting, the stored columns are ``B @ loadings``, and each dense
    column adds its ``remainder``, which is orthogonal to B.

    The last column is always held as a dense one, and ``factorise`` must leave it out. It is meant
    for a response. The first ``n_centred`` columns lose their means if they are dense.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        n_centred: int,
        intercept: int | None,
        absorbed: tuple[Array, ...],
        weight: Array | None,
    ) -> None:
        coded = [j for j, column in enumerate(columns[:-1]) if _is_dummy(column) or j == intercept]
        dense = sorted(set(range(len(columns))) - set(coded))
        n_dense_centred = sum(j < n_centred for j in dense)
        dense_stack = DenseStack([columns[j] for j in dense], n_dense_centred, intercept=None)
        cells = _cells([columns[j] for j in coded], absorbed)

        floor, shifts = np.zeros((2, len(columns)))
        floor[coded] = _floor_of_coded(cells, len(coded), dense_stack.n)
        floor[dense] = dense_stack.floor
        shifts[dense] = dense_stack.shifts
        super().__init__(dense_stack.n, floor, shifts, intercept)

        self._cells = cells
        self._dense_positions = dense
        self._root_weight = None if weight is None else np.sqrt(weight)
        absorber = None
        if absorbed:
            absorber = Absorber(absorbed, np.ones(self.n) if weight is None else weight)
        self._loadings = np.zeros((len(coded), len(columns)))
        self._to_basis, self._loadings[:, coded] = _orthonormal_basis(
            cells.gram(weight), len(coded), absorber
        )
        self._remainders = dense_stack.values
        self._project_dense_columns(absorber, weight)

    def _project_dense_columns(self, absorber: Absorber | None, weight: Array | None) -> None:
        """Take the effects and B out of the dense columns, record the loadings on B, and weight."""
        # The second round removes the rounding of the first.
        for _ in range(2):
            if absorber is not None:
                absorber.remove(self._remainders)
            on_basis = self._to_basis.T @ self._cells.sums(self._remainders, weight)
            self._remainders -= self._cells.times(self._to_basis @ on_basis)
            self._loadings[:, self._dense_positions] += on_basis
        if self._root_weight is not None:
            self._remainders = scale_rows(self._remainders, self._root_weight)

    def factorise(self, n_columns: int) -> None:
        """Set ``root`` for the first ``n_columns`` columns, which must be all but the last."""
        # B and the remainders are orthogonal, so the root stacks the loadings on their root.
        dense = self._dense_positions[:-1]
        remainders_root = gram_root(self._remainders[:, :-1]) if dense else np.zeros((0, 0))
        self.root = np.pad(self._loadings[:, :n_columns], ((0, len(remainders_root)), (0, 0)))
        self.root[len(self._loadings) :, dense] = remainders_root

    def transformed(self, transform: Array) -> Any:
        """The stored columns times a matrix, as an ``Implicit`` that keeps the dummies as codes."""
        on_cells = self._to_basis @ (self._loadings @ transform)
        on_remainders = transform[self._dense_positions]
        return Implicit(self._cells, self._root_weight, on_cells, self._remainders, on_remainders)


def _is_dummy(column: Column) -> bool:
    return isinstance(column.given, Indicator)


def _count_levels(absorbed: Sequence[Array]) -> int:
    return sum(int(codes.max()) + 1 for codes in absorbed)


def _floor_of_coded(cells: Cells, n_coded: int, n: int) -> Array:
    """The length below which each coded column counts as zero, by the rule of ``rank_floor``.

    A column with c ones has the length sqrt(c), and sqrt(c (1 - c / n)) about its mean.
    """
    counts = cells.sums(np.ones((n, 1)), None)[:n_coded, 0]
    length_about_mean = np.sqrt(counts * (1 - counts / n))
    return np.maximum(COLLINEAR * length_about_mean, CENTRING_ERROR * counts**0.5)


def _cells(coded: Sequence[Column], absorbed: Sequence[Array]) -> Cells:
    """The matrix S: these coded columns, and then a dummy for each absorbed level."""
    # For each term of dummies: its codes, and the column of each level, or -1 if it has none.
    terms = dummy_lookups(zip(coded, range(len(coded))), -1)
    # A cell is a combination of levels that occurs. Each has one row of the data as its example.
    cell_of_row, example_rows = find_cells([*(codes for codes, _ in terms), *absorbed])
    n_cells = len(example_rows)

    # The intercept, each term and each absorbed factor put a one in at most one column of a cell.
    ones_at = [np.full(n_cells, j) for j, column in enumerate(coded) if not _is_dummy(column)]
    ones_at += [column_of_level[codes[example_rows]] for codes, column_of_level in terms]
    width = len(coded)
    for codes in absorbed:
        ones_at.append(width + codes[example_rows])
        width += int(codes.max()) + 1

    positions = np.column_stack(ones_at)
    has_one = positions >= 0
    row_starts = np.append(0, np.cumsum(has_one.sum(axis=1)))
    entries = (np.ones(row_starts[-1]), positions[has_one], row_starts)
    return Cells(cell_of_row, sparse.csr_matrix(entries, (n_cells, width)))


class _NetDummies(NamedTuple):
    """The coded columns net of the absorbed effects, known by their inner products.

    Attributes
    ----------
    correlations : square array
        Their weighted cross-product, after each is divided by its entry of ``lengths``.
    lengths : array
        Their weighted lengths before the effects were removed.
    effects : array, absorbed levels x coded columns
        The effects that were removed from each.
    """

    correlations: Array
    lengths: Array
    effects: Array


def _net_dummies(gram: Any, n_coded: int, absorber: Absorber | None) -> _NetDummies:
    """Remove the absorbed effects from the coded columns, given ``gram``, the weighted S'S."""
    with_coded = gram[:, :n_coded].toarray()
    cross_product = with_coded[:n_coded]
    level_sums = with_coded[n_coded:]
    lengths = np.sqrt(with_coded.diagonal())
    effects = np.zeros((0, n_coded))
    if absorber is not None:
        sums_by_factor = np.split(level_sums, np.cumsum(absorber.sizes)[:-1])
        effects = np.vstack(absorber.from_sums(sums_by_factor, lengths**2))
        cross_product = cross_product - level_sums.T @ effects
    correlations = cross_product * np.outer(reciprocal(lengths), reciprocal(lengths))
    return _NetDummies(correlations, lengths, effects)


def _orthonormal_basis(gram: Any, n_coded: int, absorber: Absorber | None) -> tuple[Array, Array]:
    """The coefficients on S that give the basis B, and the coded columns' loadings on B.

    B comes from the eigenvectors of the correlations. It has ``n_coded`` columns, of which those
    with a zero eigenvalue are zero.
    """
    net = _net_dummies(gram, n_coded, absorber)
    eigenvalues, eigenvectors = np.linalg.eigh(net.correlations)
    roots = np.sqrt(np.where(eigenvalues > _ZERO_EIGENVALUE, eigenvalues, 0.0))
    on_coded = scale_rows(eigenvectors * reciprocal(roots), reciprocal(net.lengths))
    on_levels = -net.effects @ on_coded
    loadings = (eigenvectors * roots).T * net.lengths
    return np.vstack([on_coded, on_levels]), loadings


def _keeps_digits(columns: Sequence[Column], absorbed: tuple[Array, ...], weight: Array) -> bool:
    """Whether the weights leave the dummies about as far from collinear as they are without them.

    If the reference level has almost no weight, the other dummies nearly sum to the constant.
    Cross-products then lose that level to rounding, while dense columns keep it.
    """
    # Two cheap tests come first: no row is light, or no cell is.
    if weight.min() >= _LIGHTEST_SHARE * weight.max():
        return True
    coded = [column for column in columns if _is_dummy(column) or column.name == "Intercept"]
    cells = _cells(coded, absorbed)
    mean_weights = np.bincount(cells.codes, weight) / np.bincount(cells.codes)
    if mean_weights.min() >= _LIGHTEST_SHARE * mean_weights.max():
        return True

    def eigenvalues(row_weights: Array) -> Array:
        absorber = Absorber(absorbed, row_weights) if absorbed else None
        net = _net_dummies(cells.gram(row_weights), len(coded), absorber)
        return np.linalg.eigvalsh(net.correlations)

    unweighted = eigenvalues(np.ones(len(weight)))
    is_preserved = eigenvalues(weight) >= _LIGHTEST_SHARE * unweighted
    return bool(is_preserved[unweighted > _ZERO_EIGENVALUE].all())
