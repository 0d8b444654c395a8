"""Follows a redirect, retries once and posts, with the library that is named. It knows of no proxy."""

import ssl
import sys

library, site = sys.argv[1:]

if library == "urllib":
    from urllib.error import HTTPError
    from urllib.request import urlopen

    try:
        urlopen(f"{site}/start")
    except HTTPError:
        page = urlopen(f"{site}/start").read()
    # As strict as Python 3.13 is by default.
    strict = ssl.create_default_context()
    strict.verify_flags |= ssl.VERIFY_X509_STRICT
    echo = urlopen(f"{site}/echo", b"order", context=strict).read()
elif library == "pycurl":
    import os

    import pycurl

    curl = pycurl.Curl()
    curl.setopt(pycurl.CAINFO, os.environ["AGENTSIG_CA_FILE"])
    curl.setopt(pycurl.FOLLOWLOCATION, True)
    curl.setopt(pycurl.URL, f"{site}/start")
    curl.perform_rb()
    page = curl.perform_rb()
    curl.setopt(pycurl.URL, f"{site}/echo")
    curl.setopt(pycurl.POSTFIELDS, "order")
    echo = curl.perform_rb()
else:
    module = __import__(library)
    client = module.Session() if library == "requests" else module.Client(follow_redirects=True, timeout=None)
    assert client.get(f"{site}/start").status_code == 503
    page = client.get(f"{site}/start").content
    body = {"data" if library == "requests" else "content": b"order"}
    echo = client.post(f"{site}/echo", **body).content

print(page.decode(), echo.decode())
