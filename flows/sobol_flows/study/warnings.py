"""What a study may say, but seldom means."""

from collections.abc import Iterator
from pathlib import Path

from sobol_core.inputs.slips import input_warnings
from sobol_flows.study.sections import Study
from sobol_flows.study.stages.sensitivity import SensitivityStage
from sobol_tasks.files.numbers import is_number
from sobol_tasks.files.templates import Template
from sobol_tasks.files.text import read_text
from sobol_tasks.models.recipe import PreparedModel

_MOST_LISTED = 5  # A deck may have hundreds of fields of one kind.
_LARGE_COPY_BYTES = 100 * 2**20  # A thousand kept attempts then take 100 GB.


def study_warnings(study: Study, model: PreparedModel) -> list[str]:
    """Of all the study's cases. `model` is its `[model]`, prepared."""
    warnings = [*_about_model(model), *_about_templates(study), *_about_levels(study)]
    for variant in study.variants.values():
        warnings += [*_about_inputs(variant), *input_warnings(variant.space)]
    return list(dict.fromkeys(warnings))


def _about_model(model: PreparedModel) -> Iterator[str]:
    if model.unused_inputs:
        yield (
            f"No template or argument of the command uses {', '.join(model.unused_inputs)}, "
            "which therefore cannot reach the solver."
        )
    for link in model.unwatched_links:
        yield (
            f"{link.parent.name}/{link.name} is a link to a folder. Its files are copied, but a "
            "change in them would go unnoticed; list it by name under model.files."
        )
    if model.recipe.command and model.settings.keep_folders == "all":
        shared = model.recipe.command.shared_files
        copied = (source for target, source in model.recipe.files.items() if target not in shared)
        if (size := sum(Path(source).stat().st_size for source in copied)) > _LARGE_COPY_BYTES:
            yield (
                f"Each attempt keeps its own copy of model.files, {size >> 20:,} MB. List those "
                'that the solver only reads under shared_files, or set keep_folders = "failed".'
            )


def _about_templates(study: Study) -> Iterator[str]:
    names = next(iter(study.variants.values())).input_names
    for settings in (study.model, *study.levels):
        for source in settings.templates.values():
            text = read_text(study.folder / source)
            template = Template(text, names, settings.delimiters, settings.template_syntax)
            if left := template.expressions:
                listed = ", ".join(f"{e.text} (line {e.line})" for e in left[:_MOST_LISTED])
                more = f" and {len(left) - _MOST_LISTED} more" if left[_MOST_LISTED:] else ""
                yield (
                    f"The template {source} passes {listed}{more} to the solver as text, since "
                    "a field holds only a name or plain arithmetic on inputs. Put the formula "
                    'under [derived], or set template_syntax = "dprepro" to have all braces '
                    "evaluated. If this is the solver's own syntax, set other delimiters."
                )


def _about_levels(study: Study) -> Iterator[str]:
    sections = (variant.section(SensitivityStage) for variant in study.variants.values())
    methods = {section.method for section in sections if section}
    if study.levels and "cokriging" not in methods:
        yield (
            "[[levels]] is ignored, since only cokriging runs the cheaper models. Set method = "
            '"cokriging" under [sensitivity], or remove the levels.'
        )


def _about_inputs(study: Study) -> Iterator[str]:
    space = study.space
    if "seed" in space.constants and "seed" not in study.model_fields_set:
        yield (
            "`seed` stands under [inputs], so it goes to the model. The study's own seed belongs "
            "above the first [section]."
        )
    texts = {name: [value] for name, value in space.constants.items()}
    texts |= {name: list(each.labels or ()) for name, each in space.by_name.items()}
    for name, values in texts.items():
        if values and all(isinstance(value, str) and is_number(value) for value in values):
            yield f"Input {name!r} is text, not a number, because of its quotes."
