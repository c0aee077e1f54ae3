"""Reads a notice as the LVK's user guide does, after testing it against the published schema."""

import base64
import json
from importlib import resources
from io import BytesIO

import jsonschema
from astropy.table import Table

SCHEMA = json.loads(
    (resources.files("igwn_gwalert_schema") / "igwn.alerts.Alert.schema.json").read_text()
)


def read_notice(content):
    """Return a notice, with its sky map as a table."""
    notice = json.loads(content)
    jsonschema.validate(notice, SCHEMA, format_checker=jsonschema.FormatChecker())
    assert notice["superevent_id"][0] not in "SMT"
    if event := notice["event"]:
        assert event["pipeline"] == "stream-rp"
        event["skymap"] = Table.read(BytesIO(base64.b64decode(event["skymap"])))
    return notice
