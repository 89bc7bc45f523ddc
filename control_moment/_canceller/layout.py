"""Named parts of one flat array, such as the state that Python and the C code share."""

from itertools import accumulate, pairwise


def consecutive(sizes: dict[str, int]) -> dict[str, slice]:
    """Where each part lies, if they follow each other in this order."""
    edges = pairwise(accumulate(sizes.values(), initial=0))
    return {name: slice(*ends) for name, ends in zip(sizes, edges, strict=True)}
