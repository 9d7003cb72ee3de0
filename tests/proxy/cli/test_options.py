import codecs
import re
from dataclasses import fields
from pathlib import Path

import pytest

from proxy.cli import main
from proxy.cli.options import UsageError, read_options
from proxy.cli.table import COMMANDS, OPTIONS
from proxy.settings import Address, Settings

FILE = '# Réglages\nworkers = 3\ndefault-account = "société"\nextensions = ["hstore", "vector"]\ndrain_timeout = 2.5\n'


@pytest.fixture
def config(tmp_path):
    def write(content: str | bytes) -> str:
        path = tmp_path / "rolegate.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return write


def settings(*flags, **environment):
    return read_options(["serve", *flags], environment).settings


def test_flag_beats_environment_beats_file(config):
    file = config("workers = 2\nallow_plaintext = true")
    assert settings().workers == 1
    assert settings("--config", file).workers == 2
    assert settings(ROLEGATE_CONFIG=file, ROLEGATE_WORKERS="").workers == 2
    assert settings("--config", file, ROLEGATE_WORKERS="3").workers == 3
    assert settings("--config", file, "--workers", "4", ROLEGATE_WORKERS="3").workers == 4
    assert settings("--config", file).allow_plaintext
    assert not settings("--config", file, ROLEGATE_ALLOW_PLAINTEXT="no").allow_plaintext
    assert not settings("--no-allow-plaintext", ROLEGATE_ALLOW_PLAINTEXT="1").allow_plaintext


def test_data_dir_and_upstream_override_each_other():
    assert settings("--data-dir", "here", ROLEGATE_UPSTREAM="host=there").upstream is None
    assert settings("--upstream", "host=there", ROLEGATE_DATA_DIR="here").upstream == "host=there"


def test_paths_in_the_file_are_relative_to_it(config, tmp_path):
    found = settings("--config", config('data_dir = "data"\naudit_log = "audit.jsonl"'))
    assert (found.data_dir, found.audit_log) == (tmp_path / "data", str(tmp_path / "audit.jsonl"))
    assert settings("--config", config('audit_log = "-"')).audit_log == "-"


def test_one_file_serves_every_command(config):
    file = config('workers = 2\nupstream = "host=db"\naccount = "acme"')
    found = read_options(["adopt", "--config", file, "--database", "d", "--schema", "a,b", "--schema", "c"], {})
    assert (found.settings.upstream, found.account, found.schema) == ("host=db", "acme", ("a,b", "c"))


@pytest.mark.parametrize(
    ("flag", "text", "value"),
    [
        ("--listen", "7432", Address("127.0.0.1", 7432)),
        ("--listen", "[::1]:7432", Address("::1", 7432)),
        ("--max-statement-bytes", "2 MB", 2 * 1024 * 1024),
        ("--max-parser-memory", "4GB", 4 * 1024**3),
        ("--drain-timeout", "2min", 120),
        ("--extensions", "hstore, vector", ("hstore", "vector")),
        ("--extensions", "", ()),
        ("--default-placement", "dedicated", "DEDICATED"),
    ],
)
def test_spellings_of_values(flag, text, value):
    assert getattr(settings(flag, text), flag[2:].replace("-", "_")) == value


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + FILE.encode(),
        FILE.encode("utf-16"),
        codecs.BOM_UTF16_BE + FILE.encode("utf-16-be"),
        FILE.encode("utf-16-le"),
        FILE.encode("utf-16-be"),
        FILE.encode("utf-32"),
        "# café\n".encode("cp1252") + FILE.encode() + " # 設定表".encode("shift_jis"),
        FILE.replace("\n", "\r\n"),
        FILE.replace("\n", "\r"),
        FILE.replace("\n", " \t\n").rstrip(),
    ],
    ids=["bom", "utf-16", "utf-16-be", "le-unmarked", "be-unmarked", "utf-32", "comments", "crlf", "cr", "blanks"],
)
def test_the_file_reads_the_same_however_it_was_saved(config, content):
    expected = Settings(workers=3, default_account="société", extensions=("hstore", "vector"), drain_timeout=2.5)
    assert settings("--config", config(content)) == expected


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("wokers = 2", "unknown key 'wokers': did you mean 'workers'?"),
        ("Workers = 2", "did you mean 'workers'?"),
        ("colour = 2", "unknown key 'colour'"),
        ('max_parser_memory = "255MB"', "a size from 256MB to 64GB"),
        ("[serve]\nworkers = 2", "section 'serve'"),
        ("pool_size = 1\npool-size = 2", "'pool_size' twice"),
        ("workers = true", "must be a whole number from 1 to 256, not True"),
        ("workers = 2.0", "must be a whole number"),
        ("drain_timeout = nan", "must be a time"),
        ("extensions = [1]", "must be a string"),
        ("workers = 2\nlisten = ", "not valid TOML: Invalid value"),
        ("workers = 2\n\nlisten =\u00a0'1'", "line 3 has a typographic quote or space"),
        ("listen = \u201c6432\u201d", "line 1 has a typographic quote or space"),
        (b"# caf\xe9\nroot_password = 'caf\xe9'", "not UTF-8 at line 2"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file_is_named_with_its_fault(config, content, complaint):
    with pytest.raises(UsageError, match=re.escape(complaint)) as caught:
        settings("--config", config(content))
    assert "rolegate.toml" in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ([], "required: COMMAND"),
        (["serv"], "one of serve, doctor"),
        (["--upstream", "password=hunter2", "serve"], "the command comes first"),
        (["postgresql://postgres:hunter2@db/postgres"], "the command comes first"),
        (["serve", "--worker", "2"], "no option --worker: use --workers?"),
        (["serve", "--workers", "0"], "--workers must be a whole number from 1 to 256, not '0'"),
        (["serve", "--listen", "localhost:70000"], "--listen must be HOST:PORT"),
        (["serve", "--upstream", "host=a", "--data-dir", "b"], "not both"),
        (["serve", "--upstream", "host=a", "password=hunter2"], "in quotes"),
        (["serve", "--root-password=hunter2"], "ROLEGATE_ROOT_PASSWORD"),
        (["serve", "--tls-cert", "a.pem"], "go together"),
        (["serve", "--audit-allowed"], "needs --audit-log"),
        (["serve", "--config", "absent.toml"], "absent.toml can't be read"),
        (["adopt", "--account", "acme"], "adopt needs --database"),
    ],
)
def test_bad_options_give_one_line(arguments, complaint, capsys):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert complaint in line
    assert "hunter2" not in line


def test_secrets_are_not_echoed(config):
    with pytest.raises(UsageError) as caught:
        settings("--config", config("root_password = 987654"))
    assert "987654" not in str(caught.value)
    assert "hunter2" not in repr(settings(ROLEGATE_ROOT_PASSWORD="hunter2", ROLEGATE_UPSTREAM="password=hunter2"))


@pytest.mark.parametrize("arguments", [["--version"], ["--help"], *([command, "--help"] for command in COMMANDS)])
def test_help_and_version(arguments, capsys):
    with pytest.raises(SystemExit) as caught:
        main(arguments)
    assert caught.value.code == 0
    assert re.match(r"usage: rolegate|rolegate \d+\.\d+", capsys.readouterr().out)


def test_every_setting_is_an_option_and_every_option_is_in_the_manual():
    assert {field.name for field in fields(Settings)} <= OPTIONS.keys()
    manual = (Path(__file__).parents[3] / "docs" / "operations.md").read_text()
    assert [
        each.flag for each in OPTIONS.values() if f"`{each.flag}" not in manual and each.variable not in manual
    ] == []
