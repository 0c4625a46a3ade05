#!/usr/bin/env python3
"""Changes the protection while playing, and reads `stats`.

The plugin has to be installed, or on GST_PLUGIN_PATH.
"""

import sys

import gi

gi.require_version("Gst", "1.0")
from gi.repository import Gst  # noqa: E402


def main() -> None:
    Gst.init(None)
    pipeline = Gst.parse_launch(
        "audiotestsrc is-live=true samplesperbuffer=100 ! audioconvert ! rtpL16pay "
        "! flexfecenc name=encoder ! identity drop-probability=0.05 "
        "! flexfecdec name=decoder ! rtpL16depay ! fakesink"
    )
    encoder = pipeline.get_by_name("encoder")
    decoder = pipeline.get_by_name("decoder")
    pipeline.set_state(Gst.State.PLAYING)

    for percentage in (10, 50):
        encoder.props.percentage = percentage
        error = pipeline.get_bus().timed_pop_filtered(Gst.SECOND, Gst.MessageType.ERROR)
        if error:
            sys.exit(error.parse_error().gerror.message)
        stats = decoder.props.stats
        print(
            f"overhead {encoder.props.overhead:g} %: "
            f"{stats.get_value('recovered')} recovered and "
            f"{stats.get_value('unrecovered')} lost so far"
        )
    pipeline.set_state(Gst.State.NULL)


if __name__ == "__main__":
    main()
