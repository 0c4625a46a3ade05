"""gst-rtsp-server on a free loopback port. Arguments: a launch string, and options."""

import sys

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstRtsp", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtsp, GstRtspServer  # noqa: E402

Gst.init(None)
launch, *options = sys.argv[1:]
factory = GstRtspServer.RTSPMediaFactory()
factory.set_launch(launch)
if "srtp" in options:
    factory.set_profiles(GstRtsp.RTSPProfile.SAVP)
if "rtx" in options:
    factory.set_profiles(GstRtsp.RTSPProfile.AVPF)
    factory.set_retransmission_time(Gst.SECOND)
if "reset" in options:
    factory.set_suspend_mode(GstRtspServer.RTSPSuspendMode.RESET)

server = GstRtspServer.RTSPServer(address="127.0.0.1", service="0")
server.get_mount_points().add_factory("/test", factory)
server.attach(None)
print(f"Serving rtsp://127.0.0.1:{server.get_bound_port()}/test", flush=True)
GLib.MainLoop().run()
