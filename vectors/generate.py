#!/usr/bin/env python3
"""Writes the conformance cases beside this file. With --check, fails if they are out of date.

Needs the `cryptography` package. Nothing here calls agentsig: signatures are built as the
specifications say, and every expected result is stated in cases/.
"""

import json
import sys
from pathlib import Path

sys.dont_write_bytecode = True

from cases import aip, apertoid, httpsig, sigilum, ucp, web_bot_auth


def main():
    for module in (web_bot_auth, apertoid, sigilum, aip, httpsig, ucp):
        suite = module.suite()
        path = Path(__file__).with_name(f"{suite.scheme}.json")
        text = (json.dumps(suite.document(), indent=1) + "\n").encode()
        if "--check" not in sys.argv:
            path.write_bytes(text)
        elif path.read_bytes() != text:
            sys.exit(f"{path} is out of date; run {sys.argv[0]}")
        print(f"{path.name}: {len(suite.cases)} cases")


if __name__ == "__main__":
    main()
