"""Split a generator matrix by its distinct eigenvalues, without a Jordan form.

Rounding scatters a repeated eigenvalue, but leaves the mean of the cluster and its invariant
subspace well determined. Those two are all that is computed here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import zip_longest

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .._core.arrays import Array, largest, norm, product
from .._core.tolerances import BASIS_ROUNDING, MODEL_ROUNDING
from .balance import balance_matrix
from .multiplicity import clusters, components, distinct_eigenvalues
from .rank import RankSplit, split_rank

# Splitting S loses as many digits as its projectors have; three are tolerated.
_OBLIQUE = 1e3
_SMALL_BLOCK = 4


@dataclass(frozen=True)
class Mode:
    """An eigenvalue λ of `S` and its invariant subspace: ``S V = V (λ I + N)``.

    A complex mode stands for its conjugate as well.
    """

    eigenvalue: complex
    right: Array  # V
    left: Array  # its dual basis: left @ right = I, and left annihilates the other modes
    powers: Sequence[Array]  # I, N, N², ... up to the last that is not zero
    right_size: Array  # bounds |V| and, times the rounding unit, its error
    power_sizes: Sequence[Array]  # the same for the powers of N

    @property
    def size(self) -> int:
        return self.right.shape[1]

    @property
    def is_real(self) -> bool:
        return self.eigenvalue.imag == 0

    @property
    def has_chain(self) -> bool:
        """Whether the mode has a Jordan chain, as a ramp has."""
        return len(self.powers) > 1

    def expand(self, columns: Array) -> Array:
        """The real matrix that equals `columns` on this mode and vanishes on the others."""
        return (1 if self.is_real else 2) * product(columns, self.left).real

    def evaluate(self, coefficients: Array, drive: Array) -> Array:
        """``Σ coefficients[j] drive N^j``: what a Taylor series at λ makes of `drive`."""
        return np.sum([c @ drive @ N for c, N in zip(coefficients, self.powers, strict=True)], 0)

    def evaluate_size(self, sizes: Array, drive_size: Array) -> Array:
        """The size of the terms of `evaluate`, from those of its arguments."""
        return np.sum([c @ drive_size @ N for c, N in zip(sizes, self.power_sizes, strict=True)], 0)

    def chain_length(self, L: Array) -> int:
        """The length of the longest Jordan chain that shows in ``L ω``: 2 for a ramp, or 0."""
        drive, size = L @ self.right, MODEL_ROUNDING * np.abs(L) @ self.right_size
        chain = zip(self.powers, self.power_sizes, strict=True)
        return sum(bool(np.any(np.abs(drive @ N) > size @ bound)) for N, bound in chain)

    def split_seen(self, M: Array, size: Array) -> RankSplit:
        """Split the mode by the output ``M z``; the kernel is the part that never shows in it."""
        return split_rank(
            np.vstack([M @ N for N in self.powers]), np.vstack([size @ N for N in self.power_sizes])
        )


def assemble(modes: Sequence[Mode], parts: Sequence[Array], rows: int = 0) -> Array:
    """The real matrix with the given columns on each mode. With no modes, it has `rows` rows."""
    if not modes:
        return np.zeros((rows, 0))
    return reduce(np.add, (mode.expand(part) for mode, part in zip(modes, parts, strict=True)))


def realify(matrix: Array) -> Array:
    """The real matrix that acts on ``[Re z; Im z]`` as `matrix` acts on `z`."""
    return np.concatenate(
        [
            np.concatenate(row, axis=1)
            for row in ((matrix.real, -matrix.imag), (matrix.imag, matrix.real))
        ]
    )


def decoupled_blocks(S: Array) -> list[Array]:
    """The index sets of the diagonal blocks of `S`, in any order of its states."""
    return components(S != 0, "weak")


def split_modes(S: Array) -> list[Mode]:
    """The modes of the real matrix `S`, by rising imaginary and then real part."""
    if not S.size:
        return []
    pieces = [piece for states in decoupled_blocks(S) for piece in _split_block(S, states)]
    values = np.array([mode.eigenvalue for mode, _ in pieces])
    errors = np.array([uncertainty for _, uncertainty in pieces])
    modes = [
        _join([pieces[i][0] for i in group], pieces[group[errors[group].argmin()]][0].eigenvalue)
        for group in clusters(values, errors)
    ]
    return sorted(modes, key=lambda mode: (mode.eigenvalue.imag, mode.eigenvalue.real))


def is_oblique(S: Array, modes: Sequence[Mode]) -> bool:
    """Whether the modes of `S` are so nearly parallel that working with them loses digits."""
    # Scaling can shrink a one-way coupling at will, but the digits are lost all the same.
    scale = np.ones(len(S))
    for part in components(S != 0, "strong"):
        own = balance_matrix(S[np.ix_(part, part)])[1]
        scale[part] = own / own.max()
    return any(
        largest(mode.right / scale[:, None]) * largest(mode.left * scale) > _OBLIQUE
        for mode in modes
    )


def _split_block(S: Array, states: Array) -> list[tuple[Mode, float]]:
    """The modes of one diagonal block, each with the uncertainty of its eigenvalue."""
    block = np.array(S[np.ix_(states, states)], float)
    split = _split_entries if len(block) <= _SMALL_BLOCK else _split_entries.__wrapped__

    def spread(rows: Array) -> Array:
        whole = np.zeros((len(S), rows.shape[1]), rows.dtype)
        whole[states] = rows
        return whole

    return [
        (
            replace(
                m, right=spread(m.right), left=spread(m.left.T).T, right_size=spread(m.right_size)
            ),
            uncertainty,
        )
        for m, uncertainty in split(block.tobytes(), len(block))
    ]


# A design splits one generator many times, and that of a periodic signal is hundreds of tones.
@lru_cache(maxsize=2048)
def _split_entries(entries: bytes, order: int) -> list[tuple[Mode, float]]:
    block, scale = balance_matrix(np.frombuffer(entries).reshape(order, order).copy())
    uncertainty = BASIS_ROUNDING * norm(block)
    centres = distinct_eigenvalues(block)
    upper = centres[centres.imag >= 0]

    whole = len(centres) == 1
    bases = [np.eye(len(block))] if whole else _invariant_bases(block, centres)
    conjugates = [V.conj() for V, centre in zip(bases, upper, strict=True) if centre.imag]
    duals = np.linalg.inv(np.hstack(bases + conjugates))

    pieces, start = [], 0
    for V, centre in zip(bases, upper, strict=True):
        k = V.shape[1]
        W, start = duals[start : start + k], start + k
        eigenvalue = complex(centre) if centre.imag else float(centre.real)
        W = W if centre.imag else W.real
        powers = _powers(V.conj().T @ block @ V - eigenvalue * np.eye(k), uncertainty)

        right, left = scale[:, None] * V, (W / scale).astype(V.dtype)
        # A computed basis may be wrong in any entry; the block's own coordinates are exact.
        right_size = np.diag(scale) if whole else np.repeat(scale[:, None], k, axis=1)
        sizes = [np.abs(N) if whole else np.full((k, k), largest(N)) for N in powers[1:]]
        mode = Mode(eigenvalue, right, left, powers, right_size, [np.eye(k), *sizes])
        pieces.append((mode, uncertainty))
    return pieces


def _invariant_bases(block: Array, centres: Array) -> list[Array]:
    """An orthonormal basis for each centre in the closed upper half plane."""
    T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(block))
    owners = np.abs(T.diagonal()[:, None] - centres).argmin(axis=1)
    bases = []
    for index in np.flatnonzero(centres.imag >= 0):
        chosen = owners == index
        k = int(chosen.sum())
        V = lapack.ztrsen(chosen.astype(np.int32), T, U, job="N")[1][:, :k]
        if not centres[index].imag:
            V = np.linalg.svd(np.hstack([V.real, V.imag]), full_matrices=False)[0][:, :k]
        bases.append(V)
    return bases


def _powers(N: Array, uncertainty: float) -> list[Array]:
    # The eigenvalue is a mean, so it can differ from an exact diagonal by a rounding.
    N = N - np.diag(N.diagonal() * (np.abs(N.diagonal()) <= uncertainty))
    powers = [np.eye(len(N))]
    while len(powers) < len(N):
        following = powers[-1] @ N
        if largest(following) <= uncertainty * largest(powers[-1]):
            break
        powers.append(following)
    return powers


def _join(pieces: Sequence[Mode], eigenvalue: complex) -> Mode:
    """One mode from those that separate blocks of `S` have at the same eigenvalue."""

    def stack(series: Sequence[Sequence[Array]]) -> list[Array]:
        return [
            scipy.linalg.block_diag(
                *(
                    np.zeros((piece.size, piece.size)) if term is None else term
                    for piece, term in zip(pieces, terms, strict=True)
                )
            )
            for terms in zip_longest(*series)
        ]

    if len(pieces) == 1:
        return pieces[0]
    return Mode(
        eigenvalue,
        np.hstack([piece.right for piece in pieces]),
        np.vstack([piece.left for piece in pieces]),
        stack([piece.powers for piece in pieces]),
        np.hstack([piece.right_size for piece in pieces]),
        stack([piece.power_sizes for piece in pieces]),
    )
