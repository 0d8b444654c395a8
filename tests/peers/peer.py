"""What the Python peers share: the command loop, an HTTPS server and a client."""

import asyncio
import json
import socket
import sys
import threading

import httpx
import hypercorn.asyncio


def run(*commands):
    by_name = {command.__name__: command for command in commands}
    for line in sys.stdin:
        parameters = json.loads(line)
        print(json.dumps(by_name[parameters.pop("command")](**parameters)), flush=True)


def serve(identity, respond):
    """Answers each request with `respond(request)`, a status and a text. Returns the origin."""

    async def app(scope, receive, send):
        if scope["type"] != "http":
            return
        body, more = b"", True
        while more:
            event = await receive()
            body, more = body + event.get("body", b""), event.get("more_body")
        host = dict(scope["headers"])[b"host"]
        query = b"?" + scope["query_string"] if scope["query_string"] else b""
        url = (b"https://" + host + scope["raw_path"] + query).decode()
        status, text = respond(httpx.Request(scope["method"], url, headers=scope["headers"], content=body))
        await send({"type": "http.response.start", "status": status})
        await send({"type": "http.response.body", "body": text.encode()})

    listener = socket.create_server(("127.0.0.1", 0))
    origin = f"https://127.0.0.1:{listener.getsockname()[1]}"
    config = hypercorn.Config.from_mapping(
        bind=f"fd://{listener.detach()}", certfile=identity, keyfile=identity, loglevel="WARNING"
    )
    server = hypercorn.asyncio.serve(app, config, shutdown_trigger=asyncio.Future)
    threading.Thread(target=asyncio.run, args=[server], daemon=True).start()
    return origin


def post(url, version, headers, body):
    with client(http1=version == "1.1", http2=version == "2") as http:
        response = http.post(loopback(url), headers=headers, content=body)
    return {"status": response.status_code, "body": response.text}


def client(**options):
    return httpx.Client(trust_env=False, timeout=60, **options)


def loopback(url):
    if httpx.URL(url).host != "127.0.0.1":
        raise ValueError(f"{url} is not on loopback")
    return url
