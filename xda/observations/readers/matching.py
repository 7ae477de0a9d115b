"""Which of the background's variables an observed name means."""

from collections.abc import Mapping

from xda.observations.readers.names import key

EXACT, LOOSE, STANDARD = range(3)


def match(name: str, standard_name: str, variables: Mapping[str, str]) -> tuple[str, int] | None:
    """The variable and the strength of the evidence, or None unless exactly one fits."""
    if name in variables:
        return name, EXACT
    loose = [each for each in variables if key(each) == key(name)]
    if loose:
        return (loose[0], LOOSE) if len(loose) == 1 else None
    meaning = key(standard_name or name)
    standard = [each for each, own in variables.items() if own and key(own) == meaning]
    if name == "value" and not standard_name:  # says nothing, so it fits anything
        standard = list(variables)
    return (standard[0], STANDARD) if len(standard) == 1 else None
