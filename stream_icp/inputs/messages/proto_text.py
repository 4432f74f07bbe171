"""Descriptors from .proto text, for a registry that does not serve them. Google's compiler does the work.

The text is not trusted, so the compiler runs in a process of its own, for a limited time, in a temporary folder. No
name from the registry becomes a path on disk.
"""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from pathlib import Path

from google.protobuf.descriptor_pb2 import DescriptorProto, FileDescriptorProto, FileDescriptorSet

from stream_icp.inputs.rejection import RegistryUnavailableError

SECONDS = 20.0
_MOST_CHARACTERS = 2 << 20
_PROBLEM = "The schema registry gives a Protobuf schema as .proto text"
_NAME = re.compile(r"\w[\w.+-]{0,99}(/\w[\w.+-]{0,99}){0,19}", re.ASCII)
"""Without the colon and the equals sign, by which a name could add a folder to those that the compiler searches."""
_COMPLAINT = re.compile(r"^(\d+)\.source((?::\d+:\d+)?: (?!warning:|File not found).*)", re.MULTILINE)

_DECIMAL = """syntax = "proto3"; package confluent.type;
message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }"""
_META = """syntax = "proto3"; package confluent; import "google/protobuf/descriptor.proto";
message Rule { string name = 1; string doc = 2; string expr = 3; string sql = 4; }
message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; repeated Rule rules = 4; }
extend google.protobuf.FileOptions { Meta file_meta = 1088; }
extend google.protobuf.MessageOptions { Meta message_meta = 1088; }
extend google.protobuf.FieldOptions { Meta field_meta = 1088; }
extend google.protobuf.EnumOptions { Meta enum_meta = 1088; }
extend google.protobuf.EnumValueOptions { Meta enum_value_meta = 1088; }"""
_CONFLUENT = {
    "confluent/meta.proto": _META,
    "confluent/type/decimal.proto": _DECIMAL,
    "confluent/types/decimal.proto": _DECIMAL,
}
"""Confluent's serializers import these without registering them."""

_MAP_ENTRY = re.compile(r"\boption\s+map_entry\s*=\s*true\s*;")
_MAP_MARK = 536_870_909
"""Older Java serializers spell a map out as a message with the option `map_entry`, which the compiler forbids in
text. So such a message reserves this field number instead, and gets its option back once it is compiled."""


def compile_texts(texts: Mapping[str, str], known: Mapping[str, FileDescriptorProto]) -> dict[str, FileDescriptorProto]:
    """The descriptors of `texts` and of all that they import, by name. They may import each other and `known`.

    Raises `ValueError` if the fault is the schema's, and `RegistryUnavailableError` if it may be this machine's.
    """
    if find_spec("grpc_tools") is None:
        raise RegistryUnavailableError(f"{_PROBLEM}, which needs grpcio-tools: pip install 'stream-icp[registry]'")
    if not all(_NAME.fullmatch(name) for name in texts):
        raise ValueError("the name of one of its references is not a plain relative path")
    if sum(map(len, texts.values())) > _MOST_CHARACTERS:
        raise ValueError(f"its .proto text has over {_MOST_CHARACTERS:,} characters")
    sources = {name: text for name, text in _CONFLUENT.items() if name not in known} | dict(texts)
    try:
        with tempfile.TemporaryDirectory(prefix="stream-icp-") as folder:
            files = _run_compiler(Path(folder), sources, texts, known.values())
    except subprocess.TimeoutExpired:
        problem = f"which was not compiled within {SECONDS:g} seconds; give the worker more CPU, or simplify the schema"
        raise RegistryUnavailableError(f"{_PROBLEM}, {problem}.") from None
    except OSError as error:
        problem = f"which cannot be compiled ({error.strerror}); the worker needs a temporary folder and a subprocess"
        raise RegistryUnavailableError(f"{_PROBLEM}, {problem}.") from None
    for name, file in files.items():
        if name in sources:
            _arrange_maps(file.message_type)
        elif name not in known and not name.startswith("google/protobuf/"):
            # Where Protobuf's C++ headers are installed beside Python, the compiler also searches their folder.
            raise ValueError("it imports a file that the registry does not give")
    return files


def _run_compiler(
    folder: Path, sources: Mapping[str, str], wanted: Iterable[str], known: Iterable[FileDescriptorProto]
) -> dict[str, FileDescriptorProto]:
    names = list(sources)
    (folder / "known").write_bytes(FileDescriptorSet(file=known).SerializeToString())
    command = [
        sys.executable,
        "-m",
        "grpc_tools.protoc",
        "--descriptor_set_in=known",
        "--include_imports",
        "-ocompiled",
    ]
    for number, name in enumerate(names):
        text = _MAP_ENTRY.sub(f"reserved {_MAP_MARK};", sources[name])
        (folder / f"{number}.source").write_bytes(text.encode())
        command.append(f"--proto_path={name}={number}.source")
    command += [f"{names.index(name)}.source" for name in wanted]
    compiler = subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=SECONDS, check=False
    )
    if compiler.returncode == 0:
        return {file.name: file for file in FileDescriptorSet.FromString((folder / "compiled").read_bytes()).file}
    if compiler.returncode == 1 and (complaint := _COMPLAINT.search(compiler.stderr.decode(errors="replace"))):
        raise ValueError(names[int(complaint[1])] + complaint[2].rstrip("."))
    raise RegistryUnavailableError(
        f"{_PROBLEM}, and its compiler ended with code {compiler.returncode}; "
        "check that `python -m grpc_tools.protoc --version` works, and that the worker has memory to spare."
    )


def _arrange_maps(messages: Iterable[DescriptorProto]) -> None:
    """A record names its type by its place among the messages in the text, so those made for `map<>` must go last."""
    for message in messages:
        message.nested_type.sort(key=lambda nested: nested.options.map_entry)
        if any(reserved.start == _MAP_MARK for reserved in message.reserved_range):
            message.options.map_entry = True
        _arrange_maps(message.nested_type)
