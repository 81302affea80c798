import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.pest_cases import listing
from sobol_core.errors import InputError
from sobol_tasks.files.pest.instructions import InstructionFile
from sobol_tasks.files.text import decode


def read(instructions, output):
    return InstructionFile(f"pif @\n{instructions}").read(output)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_a_generated_listing_gives_the_numbers_that_were_written(seed):
    case = listing(seed)
    file = InstructionFile(case.instructions)
    assert file.read(case.output) == (case.values, {})
    assert file.names == tuple(case.values)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(encoding):
    case = listing(1)
    instructions, output = (
        decode(text.replace("\n", "\r\n").encode(encoding))
        for text in (case.instructions, case.output)
    )
    assert InstructionFile(instructions).read(output).values == case.values


@pytest.mark.parametrize(
    ("instructions", "output", "values"),
    [
        ("l1 w w w !a!", "1 2 3 4", [4]),
        ("l1 w w w !a!", " 1 2 3 4", [3]),
        ("l1 !dum! w w w !a!", " one 2\t3,4", [4]),
        ("L1 [a]1:4 [b]5:8 [c]9:20", "1.252.50-3.5", [1.25, 2.5, -3.5]),
        ("l1 (a)5:6 (b)9:12", " -12.5     7.25", [-12.5, 7.25]),
        ("l1 (a)3:4", "x=1.5", [1.5]),
        ("l1 @,@ @,@ !a! @,@ !b!", "x,,3,4", [3, 4]),
        ("@=@!a!@%@", "share=21.5%", [21.5]),
        ("l1 !a! @-@ !b!", "-1-2", [-1, 2]),
        ("@t@ !a!\n@t@ !b!", "t 1 t 2\nt 3", [1, 3]),
        ("@t@\n& @final@ !a!", "t 1\nt final 2", [2]),
        ("l1\n\nl1 t2 !a!\n  &  !b!", "\n1234 0.5-104", [34, 0.5e-104]),
    ],
)
def test_each_instruction(instructions, output, values):
    readings = read(instructions, output)
    assert (list(readings.values.values()), readings.problems) == (values, {})


@pytest.mark.parametrize(
    ("instructions", "problem"),
    [
        ("l3 !a!", "the file ends after 2 lines (l3 on instruction line 2)"),
        ("@head@ !a!", "no line holds @head@ (instruction line 2); a marker's letter case"),
        ("l1\n@Head@ !a!", "no line after line 1 holds @Head@"),
        ("l1 @flow@ !a!", "at line 1, the rest of the line lacks this marker"),
        ("l1 w w !a!", "the line has no further word (w on"),
        ("l1 !dum! !dum! !a!", "the line has no further word (!a! on"),
        ("l1 !a!", "'Head' is not a number"),
        ("l1 [a]20:30", "'' is not a number"),
        ("l1 (a)5:5", "these columns are blank"),
        ("l1 t6 t2 !a!", "already at column 6"),
    ],
)
def test_an_instruction_that_cannot_be_followed_gives_no_number(instructions, problem):
    readings = read(instructions, "Head 1 \nflow 2\n")
    assert not readings.values
    assert problem in readings.problems["a"]


def test_a_bad_word_costs_one_observation_and_a_lost_place_the_rest():
    readings = read("l1 !a! !b! !c!\n@gone@ !d!\nl1 !e!", "1 *** 3\n4\n5\n")
    assert readings.values == {"a": 1, "c": 3}
    assert list(readings.problems) == ["b", "d", "e"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ptf @\nl1 !a!", "starts with `pif`"),
        ("pif @\nl1 w", "reads no observation"),
        ("pif @\n!a!", "line 2: !a! cannot come first"),
        ("\npif @\nl1 !a!\nl1 !A!", "line 4: 'a' is already read on line 3"),
        ("pif @\n@open !a!", "between two @"),
        ("pif @\n11 !a!", "'11' is no instruction"),
        ("pif @\nl0 !a!", "'l0' is no instruction"),
        ("pif @\nl1 [a]9:3", "lower column first"),
    ],
)
def test_mistakes_are_refused_before_any_run(text, message):
    with pytest.raises(InputError, match=message):
        InstructionFile(text)
