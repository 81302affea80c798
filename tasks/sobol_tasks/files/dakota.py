"""The parameters and results files through which Dakota talks to an analysis driver."""

import re
from collections.abc import Mapping, Sequence

from sobol_tasks.files.numbers import is_number, parse_number
from sobol_tasks.files.templates import InputValue, plain_text

# The standard format's headings, and their tags in APREPRO's.
_APREPRO_TAGS = {
    "variables": "DAKOTA_VARS",
    "functions": "DAKOTA_FNS",
    "derivative_variables": "DAKOTA_DER_VARS",
    "analysis_components": "DAKOTA_AN_COMPS",
    "eval_id": "DAKOTA_EVAL_ID",
}


def parameters_text(
    values: Mapping[str, InputValue], responses: Sequence[str], eval_id: int, aprepro: bool = False
) -> str:
    """Dakota's standard format or APREPRO's, asking for each response's value and no derivative."""

    def heading(label: str) -> str:
        return _APREPRO_TAGS[label] if aprepro else label

    names = list(values)
    continuous = [name for name in names if isinstance(values[name], float)]
    rows: list[tuple[InputValue, str]] = [
        (len(values), heading("variables")),
        *((values[name], name) for name in names),
        (len(responses), heading("functions")),
        *((1, f"ASV_{i}:{name}") for i, name in enumerate(responses, 1)),
        (len(continuous), heading("derivative_variables")),
        *((names.index(name) + 1, f"DVV_{i}:{name}") for i, name in enumerate(continuous, 1)),
        (0, heading("analysis_components")),
        (eval_id, heading("eval_id")),
    ]
    row = _aprepro_row if aprepro else _standard_row
    return "".join(row(value, label) for value, label in rows)


def _standard_row(value: InputValue, label: str) -> str:
    return f"{_spelt(value):>43} {label}\n"


def _aprepro_row(value: InputValue, label: str) -> str:
    text = _spelt(value)
    if isinstance(value, str | bool):  # APREPRO would take a bare word for a variable.
        text = f"'{text}'" if '"' in text else f'"{text}"'
    return f"{'':20}{{ {label:<15} = {text:>23} }}\n"


def _spelt(value: InputValue) -> str:
    return f"{value:.16e}" if isinstance(value, float) else plain_text(value)


def read_results(text: str, responses: Sequence[str]) -> dict[str, float]:
    """One `value [label]` for each response: by label where they all have one, else in order."""
    if text.lstrip().lower().startswith("fail"):
        raise ValueError(f"the driver reported a failure: {text.strip()[:200]}")
    values: list[float] = []
    labels: dict[int, str] = {}
    # Gradients and Hessians follow the values, in square brackets.
    for word in re.split(r"(?<!\S)\[", text)[0].split():
        may_be_label = bool(values) and len(values) - 1 not in labels and "*" not in word
        if may_be_label and (word in responses or not (is_number(word) or word[0].isdigit())):
            labels[len(values) - 1] = word
        else:
            values.append(parse_number(word))
    if len(values) != len(responses):
        raise ValueError(
            f"the results file holds {len(values)} value(s) for the {len(responses)} "
            f"response(s) {', '.join(responses)}"
        )
    if sorted(labels.values()) == sorted(responses):
        by_label = {label: values[position] for position, label in labels.items()}
        return {name: by_label[name] for name in responses}
    for position, label in labels.items():
        if label in responses and label != responses[position]:
            raise ValueError(f"the results file has {label!r} in place of {responses[position]!r}")
    return dict(zip(responses, values, strict=True))
