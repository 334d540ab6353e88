"""Lines that end in nothing but small whole numbers, as counts do, parsed faster than by pandas."""

import numpy as np

from gmfpca.numerics.compiled import kernel

_ZERO, _NEWLINE, _N, _A = b"0\nNA"
_MOST_DIGITS = 7  # float32 holds these exactly


@kernel
def _fill(text: np.ndarray, separator: int, out: np.ndarray) -> bool:
    """Parse text that ends in a newline, unless it is anything but this matrix."""
    at = 0
    for i in range(len(out)):
        for k in range(out.shape[1]):
            if at == len(text):
                return False
            start, value = at, 0
            while _ZERO <= text[at] <= _ZERO + 9 and at - start < _MOST_DIGITS:
                value = 10 * value + (text[at] - _ZERO)
                at += 1
            out[i, k] = value if at > start else np.nan
            if at == start and text[at] == _N and text[at + 1] == _A:
                at += 2
            if text[at] != (separator if k < out.shape[1] - 1 else _NEWLINE):
                return False
            at += 1
    return at == len(text)


def split_off_numbers(
    lines: list[str], separator: str, n_labels: int, n_numbers: int
) -> tuple[list[str], np.ndarray] | None:
    """Return the lines cut after their labels and the rest as a matrix, or None for other text."""
    parts = [line.split(separator, n_labels) for line in lines]
    if any(len(fields) <= n_labels for fields in parts):
        return None
    # With a separator after it, an empty label still makes a row.
    labels = [separator.join([*fields[:-1], "\n"]) for fields in parts]
    if any(field.count('"') % 2 for fields in parts for field in fields[:-1]):
        return None  # a quoted label holds a separator or a line break
    text = "".join(fields[-1] for fields in parts).removesuffix("\n") + "\n"
    numbers = np.empty((len(lines), n_numbers), np.float32)
    filled = _fill(np.frombuffer(text.encode(), np.uint8), ord(separator), numbers)
    return (labels, numbers) if filled else None
