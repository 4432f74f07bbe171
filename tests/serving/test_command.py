"""`stream-icp serve` as a process, and what it refuses to start with."""

import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import jsonschema
import openapi_spec_validator
import pytest

from devtools.serve import ServeProcess
from devtools.worker import wait_until
from stream_icp.models.reasons import Reason
from stream_icp.serving.metrics import STATUSES
from stream_icp.serving.replies import Answer
from tests.serving.support import EVENTS, LATER, refit
from tests.stores import command, messages
from tests.support import ROOT


def test_its_replies_follow_its_openapi_document(blatant, tmp_path):
    (tmp_path / "token").write_text("sesame\n")
    settings = {"store": blatant.path, "budget": 20, "token_file": tmp_path / "token", "log_level": "debug"}
    with ServeProcess(tmp_path / "serve.log", settings) as server:
        document = json.loads(server.request("GET", "/openapi.json")[1])
        bodies = [*messages(EVENTS[:300]), b"", b'{"amount": "much"}']
        replies = [server.request("POST", "/screen", body, Authorization="Bearer sesame") for body in bodies]
        replies.append(server.request("POST", "/screen", bodies[0]))
        assert {server.request("GET", route)[0] for route in document["paths"] if route != "/screen"} == {200}
        server.terminate()

    openapi_spec_validator.validate(document)
    responses, schemas = document["paths"]["/screen"]["post"]["responses"], document["components"]["schemas"]
    for status, body in replies:
        jsonschema.validate(
            json.loads(body), document | responses[str(status)]["content"]["application/json"]["schema"]
        )
    assert {status for status, _ in replies} == {200, 400, 401, 422}
    assert max(len(json.loads(body).get("reasons", ())) for _, body in replies) == 3
    assert tuple(map(int, responses)) == STATUSES
    manual = (ROOT / "docs" / "serve.md").read_text()
    assert [name for name in Answer.__struct_fields__ if f"`{name}`" not in manual] == []
    assert [tuple(schemas[each.__name__]["properties"]) for each in (Answer, Reason)] == [
        Answer.__struct_fields__,
        Reason.__struct_fields__,
    ]
    assert [word for word in ("sesame", "much", EVENTS[0]["card"], EVENTS[0]["id"]) if word in server.log] == []


@pytest.mark.slow
def test_a_new_version_comes_without_a_lost_request(blatant, tmp_path):
    stop = threading.Event()

    def call(caller):
        models = []
        while not stop.wait(0.01):
            models.append(server.screen(EVENTS[caller] | {"id": f"{caller}-{len(models)}"})["model"])
        return [*models, server.screen(EVENTS[caller])["model"]]

    with ServeProcess(tmp_path / "serve.log", {"store": blatant.path}) as server, ThreadPoolExecutor(4) as pool:
        calls = [pool.submit(call, caller) for caller in range(4)]
        try:
            refit(blatant, tmp_path, LATER)
            wait_until(lambda: server.screen(EVENTS[9] | {"id": None})["model"] == 2, "version 2 answered")
        finally:
            stop.set()
        for models in (each.result() for each in calls):
            assert models == sorted(models) and set(models) == {1, 2}


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--listen 0.0.0.0:0", "needs a bearer token"),
        ("--listen nowhere", "must be HOST:PORT"),
        ("--listen 0 --token-file missing", "Cannot read the token file missing"),
        ("--listen 0 --token-file empty", "must hold a token on each line"),
        ("--listen 0 --procedure bh", "decides whole windows"),
        ("--listen 0 --topic payments", "--topic is for a replica"),
        ("--listen 0 --bootstrap 127.0.0.1:1", "--topic is missing"),
        ("--listen 0 --priority money", "must be fitted with --amount"),
        ("--listen TAKEN", "is already in use"),
    ],
)
def test_a_wrong_start_says_why(store, tmp_path, monkeypatch, capsys, options, said):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").write_text("\n")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        words = options.replace("TAKEN", str(taken.getsockname()[1])).split()
        assert command("serve", "--store", store.path, *words) == 2
    assert said in capsys.readouterr().err


def test_without_its_extra_it_says_what_to_install(store, monkeypatch, capsys):
    monkeypatch.setattr("stream_icp.cli.serve.find_spec", lambda _: None)
    assert command("serve", "--store", store.path) == 1
    assert "pip install 'stream-icp[serve]'" in capsys.readouterr().err
