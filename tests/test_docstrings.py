"""Every public docstring passes numpydoc's validation, and its examples run."""

import dataclasses
import doctest
import inspect
import pickle
import pydoc
import re

import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._model.problem import feedback_of, law_of

# numpydoc's codes for the checks that do not apply.
NO_EXTENDED_SUMMARY = {"ES01"}
NO_SECTIONS = {"SA01", "EX01", "RT01"}  # A property reads as an attribute, so a summary is enough.
NO_PARAMETERS = {"PR01"}  # Users do not construct results, which list their attributes instead.


def public_objects():
    """The exported functions and classes, and each method and property once, by name."""
    found = {name: getattr(sg, name) for name in sg.__all__ if not name.startswith("_")}
    for class_name, cls in list(found.items()):
        for name, member in inspect.getmembers_static(cls) if inspect.isclass(cls) else ():
            is_code = inspect.isfunction(member) or isinstance(member, property | classmethod)
            if is_code and not name.startswith("_") and member not in found.values():
                found[f"{class_name}.{name}"] = member
    return found


PUBLIC = public_objects()
CLASSES = [name for name, value in PUBLIC.items() if inspect.isclass(value)]


def is_a_result(value):
    """Whether it, or a class that it derives from, documents attributes and no parameters."""
    pages = [NumpyDocString(inspect.getdoc(cls) or "") for cls in getattr(value, "__mro__", ())[:2]]
    return any(page["Attributes"] for page in pages) and not pages[0]["Parameters"]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_valid(name):
    allowed = set(NO_EXTENDED_SUMMARY)
    if isinstance(PUBLIC[name], property):
        allowed |= NO_SECTIONS
    if is_a_result(PUBLIC[name]):
        allowed |= NO_PARAMETERS
    errors = validate(f"stefan_gpu.{name}")["errors"]
    assert [error for error in errors if error[0] not in allowed] == []


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in (PUBLIC[name].__doc__ or "")])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    assert runner.run(examples, out=report.append).failed == 0, "".join(report)


@pytest.mark.parametrize(
    "name", [name for name in CLASSES if dataclasses.is_dataclass(PUBLIC[name])]
)
def test_help_shows_every_public_field_and_no_private_one(name):
    cls = PUBLIC[name]
    shown = pydoc.render_doc(cls, renderer=pydoc.plaintext) + str(inspect.signature(cls))
    documented = {
        part.strip()
        for page in (NumpyDocString(inspect.getdoc(base)) for base in cls.__mro__[:2])
        for entry in page["Parameters"] + page["Attributes"]
        for part in entry.name.split(",")
    }
    for field in dataclasses.fields(cls):
        if field.name.startswith("_"):
            assert not re.search(rf"(?<![\w.]){field.name}\b", shown)
        else:
            assert field.name in documented


def test_a_problem_s_hidden_tables_survive_replace_and_pickle():
    problem = sg.Problem(1, stats.gamma(2), 1, feedback=lambda x: x**2, delay=stats.expon())
    varied = dataclasses.replace(problem, alpha=2)
    assert law_of(varied) is law_of(problem)
    assert feedback_of(varied).shape is feedback_of(problem).shape
    assert feedback_of(varied).delay is feedback_of(problem).delay
    assert pickle.loads(pickle.dumps(varied)) == varied
