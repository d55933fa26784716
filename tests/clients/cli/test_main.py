import pytest

from support.viewing import stopped_rig


@pytest.fixture
def rig(tmp_path):
    return stopped_rig(tmp_path / "rig")


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ("results --rig {rig}/nowhere", "does not exist"),
        ("results --rig {rig}/journal", "store.sqlite does not exist"),
        ("results --rig ~no-such-user/rig", "does not exist"),
        ("results --rig " + "x" * 300, "cannot be opened"),
        ("results --rig=", "is empty"),
        ("results --rig tcp://no-port", "tcp://host:7750"),
        ("results --rig {rig} --kind gdc", "unknown kind 'gdc' (did you mean 'gcd'?)"),
        ("results --rig {rig} --cell a", "unknown cell 'a'"),
        ("results --rig {rig} --run 99999999999999999999", "--run"),
        ("results --rig {rig} --last 99999999999999999999", "--last"),
        ("results --rig {rig} --since 2026-01-02 --until 2026-01-01", "swap them"),
        ("results --rig {rig} --since yesterday", "--since"),
        ("watch --rig {rig}", "no daemon is running"),
        ("watch gcd --rig {rig}", "no topic begins"),
        ("node health --rig {rig}", "no daemon is running"),
        ("node helth --rig {rig}", "did you mean 'health'"),
        ("verify --rig {rig}/journal", "holds no rig's data"),
        ("verify --rig tcp://127.0.0.1:1", "needs the files"),
        ("keys add me --rig {rig} --rights write", "--rights takes"),
        ("keys remove nobody --rig {rig}", "no key named"),
        ("reprocess --rig {rig} --name live --overwrite", "exists"),
        ("reprocess --rig {rig} --set discharge.nonsense=1", "analysis.discharge.nonsense"),
        ("reprocess --rig {rig} --set window", "NODE.KEY=VALUE"),
    ],
)
def test_bad_input_gets_one_line(cli, rig, arguments, text):
    code, out, err = cli(*arguments.format(rig=rig).split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert text in err
