"""A participant: keeps one folder for each account, and erases it when Lapse asks.

    AMQP_URL=amqp://... python participant.py NAME FOLDER

NAME is its [participants.NAME] in the policy. It needs the package pika.
"""

import json
import os
import shutil
import sys
import time
import uuid
from pathlib import Path
from urllib.parse import quote

import pika


def erase(folder: Path, account_id: str) -> None:
    """Reminders ask again, so finding nothing is success."""
    copy = folder / f"account-{quote(account_id, safe='')}"
    if copy.exists():
        shutil.rmtree(copy)


def confirmation(name: str, request_id: str) -> str:
    return json.dumps(
        {
            "specversion": "1.0",
            "id": str(uuid.uuid4()),
            "source": name,
            "type": "participant.confirmed",
            "time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
            "data": {"participant": name, "request_id": request_id},
        }
    )


def main(name: str, folder: Path) -> None:
    namespace = os.environ.get("LAPSE_NAMESPACE", "lapse")
    incoming = os.environ.get("LAPSE_EXCHANGE", "platform.events")
    connection = pika.BlockingConnection(pika.URLParameters(os.environ["AMQP_URL"]))
    channel = connection.channel()
    channel.confirm_delivery()
    queue = f"{namespace}.participant.{name}"
    channel.queue_declare(queue, durable=True)
    channel.queue_bind(queue, f"{namespace}.events", "participant.erasure_requested")

    for delivery, _, body in channel.consume(queue):
        if delivery is None or delivery.delivery_tag is None or body is None:
            continue
        request = json.loads(body)["data"]
        # Every participant's requests have the same routing key.
        if request["participant"] == name and "account_id" in request:
            erase(folder, request["account_id"])
            channel.basic_publish(
                incoming,
                "participant.confirmed",
                confirmation(name, request["request_id"]),
                pika.BasicProperties(delivery_mode=2),
            )
        channel.basic_ack(delivery.delivery_tag)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
