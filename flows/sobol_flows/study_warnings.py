"""What a study may say, but seldom means."""

from sobol_flows.study import Study
from sobol_tasks.files.numbers import is_number
from sobol_tasks.models.recipe import Model


def study_warnings(study: Study, model: Model) -> list[str]:
    """What is valid, but seldom meant."""
    space, warnings = next(iter(study.variants.values())).space, []
    if model.unused_inputs:
        warnings.append(
            f"No template or argument of the command uses {', '.join(model.unused_inputs)}, "
            "which therefore cannot reach the solver."
        )
    if "seed" in space.constants and "seed" not in study.model_fields_set:
        warnings.append(
            "`seed` stands under [inputs], so it goes to the model. The study's own seed belongs "
            "above the first [section]."
        )
    texts = {name: [value] for name, value in space.constants.items()}
    texts |= {
        name: list(law.labels or ()) for name, law in zip(space.names, space.laws, strict=True)
    }
    for name, values in texts.items():
        if values and all(isinstance(value, str) and is_number(value) for value in values):
            warnings.append(f"Input {name!r} is text, not a number, because of its quotes.")
    return warnings
