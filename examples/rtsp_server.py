#!/usr/bin/python3
"""Serves a launch string at rtsp://127.0.0.1:8554/test, until Ctrl-C."""

import sys

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtspServer  # noqa: E402

if len(sys.argv) != 2:
    sys.exit(f"usage: {sys.argv[0]} '( LAUNCH STRING )'")
Gst.init(None)
factory = GstRtspServer.RTSPMediaFactory()
factory.set_launch(sys.argv[1])
server = GstRtspServer.RTSPServer(address="127.0.0.1", service="8554")
server.get_mount_points().add_factory("/test", factory)
if not server.attach(None):
    sys.exit("port 8554 is taken")
print("Serving rtsp://127.0.0.1:8554/test", flush=True)
GLib.MainLoop().run()
