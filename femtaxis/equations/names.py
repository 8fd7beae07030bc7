"""The spellings of one name: χ is chi, and d₁ is d1."""

import unicodedata
from collections.abc import Collection


def normalized(name: str) -> str:
    """Return the one spelling of a name that Python gives it too: d₁ is d1, and the micro sign is mu."""
    return unicodedata.normalize("NFKC", name)


def spelled_out(name: str) -> str:
    """Return a name with its Greek letters in Latin: χ1 becomes chi1."""

    def spell(letter: str) -> str:
        *kind, word = unicodedata.name(letter, "?").split()
        if kind[:1] != ["GREEK"]:
            return letter
        word = word.lower().replace("lamda", "lambda")
        return word.capitalize() if "CAPITAL" in kind else word

    return "".join(map(spell, name))


def resolved(name: str, known: Collection[str]) -> str | None:
    """Return the known name that ``name`` stands for: itself, or else its Greek or Latin spelling."""
    if (name := normalized(name)) in known:
        return name
    return next((option for option in known if spelled_out(option) == spelled_out(name)), None)
