"""Record a release's interface, and results that it saved, in tests/fixtures/release.

Never record a release again: its files stand for what users have. From the project's root,

    mkdir ../released && git archive COMMIT gmfpca | tar -x -C ../released
    PYTHONPATH=../released:. python -P -m tests.release.record
"""

import json
import tarfile
import tempfile
import warnings
from pathlib import Path

import gmfpca
from tests.release import description
from tests.release.cases import FITS, OTHERS, result

FOLDER = Path(__file__).parents[1] / "fixtures" / "release"


def _members(name):
    found = {}
    for member in description.public_names(result(name)):
        try:
            found[member] = description.member(result(name), member)
        except gmfpca.InputError as error:
            print(f"{name}.{member} is not recorded: {error}")
    return found


def _write_interface(path):
    one_of_each = {type(result(name)): name for name in reversed(OTHERS)}.values()
    sections = {
        "names": dict.fromkeys(gmfpca.__all__),
        "callables": {n: description.parameters(f) for n, f in description.callables().items()},
        "members": {name: _members(name) for name in ("formula", "ordinal", *one_of_each)},
        "flags": description.flags(),
    }
    lines = [json.dumps([part, *entry]) for part in sections for entry in sections[part].items()]
    path.write_text("\n".join(lines) + "\n")


def _anonymous(entry):
    entry.uid, entry.gid, entry.uname, entry.gname, entry.mtime = 0, 0, "", "", 0
    return entry


def _values(name):
    held = result(name)
    if name in FITS:
        predicted = {} if held.method == "sfpca" else {"prediction": description.prediction(held)}
        return {"contents": description.contents(held)} | predicted
    answers = {
        member: description.answer(held, member)
        for member, shape in _members(name).items()
        if all(optional for *_, optional in shape.get("parameters", ()))
        and member != "summary"  # its wording may change
    }
    return {"type": type(held).__name__, "answers": answers}


def _write_results(path):
    with tempfile.TemporaryDirectory() as folder, tarfile.open(path, "x:xz") as archive:
        for name in FITS | OTHERS:
            saved = Path(folder, f"{name}.nc")
            gmfpca.save(result(name), saved)
            saved.with_suffix(".json").write_text(json.dumps(_values(name)))
            for file in (saved, saved.with_suffix(".json")):
                archive.add(file, file.name, filter=_anonymous)


if __name__ == "__main__":
    print(f"Recording {gmfpca.__file__}")
    warnings.simplefilter("ignore", gmfpca.FitWarning)
    _write_results(FOLDER / f"{gmfpca.__version__}.tar.xz")
    _write_interface(FOLDER / f"{gmfpca.__version__}.jsonl")
