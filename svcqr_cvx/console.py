"""Text that can be printed whatever the encoding of the console or of the file that it is redirected to."""

import sys

PLAIN = {
    **{"Σ": "sum", "ᵢ": "_i", "ⱼ": "_j", "−": "-", "‖": "||", "₁": "_1", "₂": "_2", "≥": ">=", "≤": "<="},
    **{"ρ": "rho", "τ": "tau", "Ω": "Omega", "ω": "omega", "ε": "eps", "²": "^2", "½": "(1/2)", "·": "*"},
}
"""The symbols of our own mathematics, in ASCII."""


def in_plain_symbols(text: str) -> str:
    return text.translate(str.maketrans(PLAIN))


def printable(text: str) -> str:
    """Whatever standard output cannot take is spelt out in ASCII, or else escaped."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    lacking = {ord(symbol): plain for symbol, plain in PLAIN.items() if not symbol.encode(encoding, "ignore")}
    return text.translate(lacking).encode(encoding, "backslashreplace").decode(encoding)
