"""Any text as ASCII that LaTeX sets as it is, with no package."""

import re
import unicodedata

_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "_": r"\_\hspace{0pt}",  # A long name may break here.
} | {char: "\\" + char for char in "&%$#{}"}
_LETTERS = {
    "ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L",
    "\N{LATIN SMALL LETTER DOTLESS I}": "i",
}  # fmt: skip
_PUNCTUATION = {
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{HYPHEN}": "-",
    "\N{LEFT SINGLE QUOTATION MARK}": "`",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "“": "``",
    "”": "''",
}
_MATHEMATICS = {
    "\N{MINUS SIGN}": "-", "\N{MULTIPLICATION SIGN}": r"\times", "\N{PRIME}": "'",
    "±": r"\pm", "·": r"\cdot", "÷": r"\div", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq",
    "≈": r"\approx", "∞": r"\infty", "√": r"\surd", "∇": r"\nabla", "∂": r"\partial", "∈": r"\in",
    "∑": r"\Sigma", "→": r"\to", "←": r"\gets", "†": r"\dagger", "°": r"^\circ", "‖": r"\|",
    "\N{SCRIPT SMALL L}": r"\ell", "\N{FRACTION SLASH}": "/", "ε": r"\varepsilon",
    "ϵ": r"\epsilon", "φ": r"\varphi", "ϕ": r"\phi", "ϑ": r"\vartheta", "ς": r"\varsigma",
}  # fmt: skip
GREEK = (
    "alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "lambda",
    "mu", "nu", "xi", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi", "omega",
)  # fmt: skip
# TeX has no command for a Greek letter that looks like a Latin one.
_AS_LATIN = {
    "Alpha": "A", "Beta": "B", "Epsilon": "E", "Zeta": "Z", "Eta": "H", "Iota": "I", "Kappa": "K",
    "Mu": "M", "Nu": "N", "Omicron": "O", "Rho": "P", "Tau": "T", "Chi": "X", "omicron": "o",
}  # fmt: skip
_ACCENTS = {
    "\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u",
    "\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0323": "d",
    "\u0327": "c",
}  # fmt: skip
_MATH_ACCENTS = {
    "\u0301": "acute", "\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0307": "dot",
    "\u0308": "ddot",
}  # fmt: skip
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def latex_text(text: object) -> str:
    """A character that LaTeX's standard fonts lack becomes its code, as in the figures."""
    pieces: list[str] = []
    for char in unicodedata.normalize("NFC", str(text)):
        accented = _accented(pieces[-1], char) if pieces else None
        if accented:
            pieces[-1] = accented
        else:
            pieces.append(_character(char) or rf"{{[}}U+{ord(char):04X}]\hspace{{0pt}}")
    return "".join(pieces)


def _accented(base: str, accent: str) -> str | None:
    if re.fullmatch(r"\$[^$]+\$", base) and accent in _MATH_ACCENTS:
        return rf"$\{_MATH_ACCENTS[accent]}{{{base.strip('$')}}}$"
    if len(base) == 1 and base.isalpha() and accent in _ACCENTS:
        letter = rf"\{base}" if base in "ij" and accent not in "\u0323\u0327" else base
        return rf"\{_ACCENTS[accent]}{{{letter}}}"
    return None


def _character(char: str) -> str | None:
    if not char.isprintable():
        return " "
    if char.isascii():
        return _ESCAPES.get(char, char)
    if char in _LETTERS:
        return rf"\{_LETTERS[char]}{{}}"
    if char in _MATHEMATICS:
        return f"${_MATHEMATICS[char]}$"
    return _PUNCTUATION.get(char) or _greek(char) or _from_parts(char)


def _greek(char: str) -> str | None:
    match unicodedata.name(char, "").replace("LAMDA", "LAMBDA").split():
        case ["GREEK", "SMALL" | "CAPITAL" as case, "LETTER", letter]:
            name = letter.lower() if case == "SMALL" else letter.title()
            if name in _AS_LATIN:
                return _AS_LATIN[name]
            return rf"$\{name}$" if name.lower() in GREEK else None
    return None


def _from_parts(char: str) -> str | None:
    """Unicode knows what an accented letter, a superscript or a ligature is made of."""
    codes = unicodedata.decomposition(char).split()
    kind = codes.pop(0) if codes and codes[0].startswith("<") else ""
    parts = [chr(int(code, 16)) for code in codes]
    if not kind and len(parts) == 2:
        base = _character(parts[0])
        return _accented(base, parts[1]) if base else None
    pieces = [_character(part) for part in parts]
    if not pieces or None in pieces:
        return None
    joined = "".join(filter(None, pieces))
    return f"{_SCRIPTS[kind]}{{{joined}}}" if kind in _SCRIPTS else joined
