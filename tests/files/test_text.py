import codecs
import os
import subprocess
import sys

import pytest

from dtcoco_jax.errors import InputError
from dtcoco_jax.files.text import read_text

TEXT = "# Zürich – 5 €\nhorizon = 10\n"


@pytest.fixture
def read(tmp_path):
    def read(content, max_bytes=100_000, **options):
        path = tmp_path / "spec.toml"
        path.write_bytes(content)
        return read_text(path, what="spec", max_bytes=max_bytes, **options)

    return read


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        *(("", name) for name in ["utf-8", "utf-16-le", "utf-16-be", "cp1252"]),
        *(("\ufeff", f"utf-{n}") for n in ["8", "16-le", "16-be", "32-le", "32-be"]),
    ],
)
def test_every_encoding_and_line_end_reads_the_same(read, mark, encoding, line_end):
    assert read((mark + TEXT.replace("\n", line_end)).encode(encoding)) == TEXT


def test_another_code_page_keeps_its_ascii_and_can_be_named(read):
    content = "# Ťažký\nx = 1".encode("cp1250")
    assert read(content).endswith("\nx = 1")
    assert read(content, encoding="cp1250") == "# Ťažký\nx = 1"


def test_a_byte_order_mark_overrules_the_encoding(read):
    assert read(TEXT.encode("utf-16"), encoding="cp1252") == TEXT


def test_an_empty_file_is_empty_text(read):
    assert read(b"") == ""


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"PK\x03\x04rest", {}, "Excel workbook"),
        (bytes(range(256)), {}, "binary"),
        (b"1\n" * 3000 + b"\0\0", {}, "line 3001 holds a zero byte"),
        (b"x" * 11, {"max_bytes": 10}, "11 bytes, and the limit is 10"),
        (codecs.BOM_UTF8 + b"a\n\xff", {}, "not valid utf-8 at line 2"),
        (TEXT.encode("utf-16")[:-1], {}, "not valid utf-16-le"),
        (b"a", {"encoding": "ansi-ish"}, "not a text encoding"),
        (b"a", {"encoding": "hex"}, "not a text encoding"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_content_is_refused(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("name", "message"),
    [("absent", "does not exist"), (".", "is a folder"), ("x" * 300, "cannot be read")],
    ids=["absent", "folder", "unreadable"],
)
def test_unusable_paths_are_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=f"The spec .* {message}"):
        read_text(tmp_path / name, what="spec", max_bytes=10)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_instead_of_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="a pipe"):
        read_text(tmp_path / "pipe", what="spec", max_bytes=10)


def test_what_the_spec_reader_imports_loads_no_heavy_library():
    code = (
        "import sys, dtcoco_jax.files.text, dtcoco_jax.spec.trace_options;"
        "print(sorted({'numpy', 'pandas', 'jax'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
