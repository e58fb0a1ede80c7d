"""The live page of a followed log. The readings are simulated."""

import csv
import http.client
import os
import socket
import subprocess
import sys
import time

import pytest

import femda
from femda.report.page import Page
from femda.report.server import Server

from support import refusal


@pytest.fixture
def server():
    yield (own := Server(0, Page("first")))
    own.close()


def asked(server, path, method="GET", **headers):
    connection = http.client.HTTPConnection(*server.server_address, timeout=10)
    connection.request(method, path, headers={name.replace("_", "-"): value for name, value in headers.items()})
    reply = connection.getresponse()
    return reply.status, reply.read().decode(), reply.getheader("ETag")


def test_the_server_gives_only_its_page_and_only_by_its_own_name(server):
    assert server.server_address[0] == "127.0.0.1"
    with (
        socket.create_connection(server.server_address) as silent,
        socket.create_connection(server.server_address) as slow,
    ):
        slow.sendall(b"GET / HTTP/1.0\r\nHost: localhost\r\n\r\n")  # and never reads
        silent.sendall(b"GET")
        status, text, tag = asked(server, "/data.json", Host="localhost:9000")
        assert status == 200 and "first" in text and asked(server, "/data.json", If_None_Match=tag)[0] == 304
        server.publish(Page("second"))
        assert "second" in asked(server, "/data.json", If_None_Match=tag)[1]
    assert {asked(server, path)[0] for path in ("/frames.csv", "/../model.h5", "/assets/page.js")} == {404}
    assert {
        asked(server, "/", Host=name)[0] for name in ("example.test", "localhost.example.test", "localhost:1@a")
    } == {403}
    assert asked(server, "/", "POST")[0] == 501


def test_a_browser_that_leaves_before_the_reply_ends_nothing(server):
    for _ in range(3):
        with socket.create_connection(server.server_address) as gone:
            gone.sendall(b"GET / HTTP/1.0\r\nHost: localhost\r\n\r\n")
        assert asked(server, "/")[0] == 200


def append(log, row):
    with log.open("a", newline="") as stream:
        csv.writer(stream).writerow(row)


def test_a_port_that_is_taken_is_refused(server, hot, tmp_path):
    femda.save(hot[0], tmp_path / "model.h5")
    append(tmp_path / "log.csv", ["T1"])
    words = "estimate", tmp_path / "model.h5", tmp_path / "log.csv", "-o", tmp_path / "out", "--serve"
    assert f"Cannot serve on port {server.server_address[1]}" in refusal(*words, server.server_address[1], "--follow")
    assert "0 to 65535" in refusal(*words, 70000, "--follow") and "goes with --follow" in refusal(*words, 0)


@pytest.mark.ranks
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_an_appended_row_shows_within_two_seconds(opened, hot, tmp_path, ranks):
    (model, readings), log = hot, tmp_path / "log.csv"
    femda.save(model, tmp_path / "model.h5")
    append(log, ["time", *model.sensors.names])
    words = ["estimate", "model.h5", "log.csv", "--follow", "--serve", "0", "--limit", "hot spot > 33"]
    words = [*["mpirun", "-n", str(ranks)] * (ranks > 1), sys.executable, "-m", "femda", *words]
    how = {"cwd": tmp_path, "env": dict(os.environ), "text": True, "stdin": subprocess.DEVNULL}
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, **how) as child:
        try:
            page = opened(next(line for line in child.stderr if "live page" in line).split()[-1])
            assert "waiting" in page.inner_text("main")
            for k in range(3):
                append(log, [k, *readings[k]])
                page.wait_for_selector(f"#showing:has-text('frame {k}')" if k else "#map .hm")
            assert not page.locator(".alarm").count()
            page.wait_for_timeout(1000)  # a row each second
            start = time.monotonic()
            append(log, [3, *(10 + 1.3 * (readings[3] - 10))])
            while "frame 3" not in page.text_content("#showing"):
                assert time.monotonic() - start < 2  # this is the product's promise
                time.sleep(0.05)
            assert "hot spot > 33 is crossed" in page.inner_text(".alarm")
            page.locator("#figures .chart >> nth=0").scroll_into_view_if_needed()
            page.wait_for_selector("#figures .chart .shapelayer path", state="attached")  # the limit's line
            page.close()
            append(log, [4, *readings[4]])
            for _ in range(300):
                time.sleep(0.1)
                if len((tmp_path / "femda-output/frames.csv").read_text().splitlines()) == 6:
                    break
            else:
                pytest.fail("the estimate has stopped with the browser")
        finally:
            child.terminate()
