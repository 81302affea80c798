"""The parameters and results files through which Dakota talks to an analysis driver."""

import re
from collections.abc import Mapping, Sequence

from sobol_tasks.files.numbers import is_number, parse_number
from sobol_tasks.files.templates import InputValue, plain_text


def parameters_text(
    values: Mapping[str, InputValue], responses: Sequence[str], eval_id: int
) -> str:
    """Dakota's standard format, asking for each response's value and no derivatives."""
    names = list(values)
    continuous = [name for name in names if isinstance(values[name], float)]
    rows: list[tuple[InputValue, str]] = [
        (len(values), "variables"),
        *((values[name], name) for name in names),
        (len(responses), "functions"),
        *((1, f"ASV_{i}:{name}") for i, name in enumerate(responses, 1)),
        (len(continuous), "derivative_variables"),
        *((names.index(name) + 1, f"DVV_{i}:{name}") for i, name in enumerate(continuous, 1)),
        (0, "analysis_components"),
        (eval_id, "eval_id"),
    ]
    return "".join(
        f"{f'{value:.16e}' if isinstance(value, float) else plain_text(value):>43} {label}\n"
        for value, label in rows
    )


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
