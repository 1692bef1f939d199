"""Sends a transaction through a gateway, and reads it back from the log.

Usage: python3 gateway.py URL TEXT
"""

import base64
import json
import sys
import time
from typing import Any
from urllib.error import HTTPError
from urllib.request import urlopen


def request(url: str, body: object = None) -> dict[str, Any]:
    """Gets JSON, or posts `body`. While the committee is busy, it waits and asks again."""
    data = None if body is None else json.dumps(body).encode()
    while True:
        try:
            with urlopen(url, data) as response:
                return dict(json.load(response))
        except HTTPError as error:
            if error.code != 429:
                sys.exit(json.load(error)["error"])
            time.sleep(int(error.headers["Retry-After"]))


def main(gateway: str, text: str) -> None:
    payload = base64.b64encode(text.encode()).decode()
    status = request(f"{gateway}/v1/transactions?wait=true", {"payload": payload})
    if status["status"] != "committed":
        sys.exit("it expired before it was ordered")
    [entry] = request(f"{gateway}/v1/log?from={status['seq']}&limit=1")["entries"]
    print(f"position {entry['seq']}: {base64.b64decode(entry['payload']).decode()}")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(sys.argv[1], sys.argv[2])
