#!/usr/bin/python3 -B
"""One call between webrtcbin and a stock browser, over a lossy path of 40 ms.

It moves into a network namespace with only loopback, which needs root. It prints JSON.
"""

import argparse
import collections
import ctypes
import heapq
import http.server
import itertools
import json
import os
import random
import re
import select
import socket
import sys
import threading
import time
import zlib
from pathlib import Path

import browser
import gi

for library in ("Gst", "GstSdp", "GstWebRTC"):
    gi.require_version(library, "1.0")
from gi.repository import Gst, GstSdp, GstWebRTC  # noqa: E402

HOST, RELAY, OURS, WEB = "127.0.0.1", 23200, 23210, 23290
TRANSPORT_WIDE = (
    "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01"
)

# The encoder, with a key frame every 2 s, the payloader, depayloader and decoder.
CODECS = {
    "VP8": (
        "vp8enc deadline=1 cpu-used=16 end-usage=cbr target-bitrate=750000"
        " keyframe-max-dist=50",
        "rtpvp8pay picture-id-mode=15-bit",
        "rtpvp8depay",
        "vp8dec",
    ),
    "H264": (
        "x264enc tune=zerolatency speed-preset=ultrafast bitrate=750 key-int-max=50"
        " threads=1 ! video/x-h264,profile=constrained-baseline",
        "rtph264pay config-interval=-1 aggregate-mode=zero-latency",
        "rtph264depay",
        "avdec_h264 output-corrupt=false",
    ),
}


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("browser", choices=browser.COMMANDS)
    parser.add_argument(
        "--bin", default="rtpfecbin", help="or bin, for a call with no FEC"
    )
    parser.add_argument("--codec", choices=CODECS, default="VP8")
    parser.add_argument("--seconds", type=int, default=10)
    parser.add_argument(
        "--seed", type=int, help="lose 5 %% at random, not every 19th packet"
    )
    parser.add_argument(
        "--watch", action="store_true", help="the browser sends nothing"
    )
    parser.add_argument(
        "--offers", action="store_true", help="the browser makes the offer"
    )
    parser.add_argument("--nack", action="store_true", help="do-nack on the video")
    parser.add_argument(
        "--transport-wide", action="store_true", help="number our video so"
    )
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    return parser.parse_args()


def each_buffer(pad, visit):
    pad.add_probe(
        Gst.PadProbeType.BUFFER,
        lambda _, info: visit(info.get_buffer()) or Gst.PadProbeReturn.OK,
    )


class Relay(threading.Thread):
    """The path. From the third second on, it loses RTP packets in both directions."""

    def __init__(self, seed):
        super().__init__(daemon=True)
        self.random = None if seed is None else random.Random(seed)
        self.counts = collections.Counter()
        self.lossy_from = None

    def drops(self, data):
        if data[0] >> 6 != 2 or 192 <= data[1] <= 223:
            return False
        self.lossy_from = self.lossy_from or time.monotonic() + 2
        ssrc = data[8:12]
        self.counts[ssrc] += 1
        lost = (
            self.random.random() < 0.05 if self.random else self.counts[ssrc] % 19 == 0
        )
        return lost and time.monotonic() > self.lossy_from

    def run(self):
        waiting, order, browser_port = [], itertools.count(), None
        link = socket.socket(type=socket.SOCK_DGRAM)
        link.bind((HOST, RELAY))
        while True:
            while waiting and waiting[0][0] <= time.monotonic():
                link.sendto(*heapq.heappop(waiting)[2:])
            patience = max(0, waiting[0][0] - time.monotonic()) if waiting else None
            if select.select([link], [], [], patience)[0]:
                data, (_, port) = link.recvfrom(65535)
                browser_port = browser_port if port == OURS else port
                if browser_port and not self.drops(data):
                    to = (HOST, browser_port if port == OURS else OURS)
                    heapq.heappush(
                        waiting, (time.monotonic() + 0.02, next(order), data, to)
                    )


class Call:
    """Our end."""

    def __init__(self, options):
        self.options = options
        self.candidates, self.sums, self.sound = [], [], []
        self.counts = collections.Counter()
        self.pipeline = self.webrtc = None

    def build(self, offer):
        """Takes payload types and the extension's id from a browser's offer."""

        def offered(pattern, otherwise):
            return (
                int(re.search(pattern, offer, re.IGNORECASE)[1]) if offer else otherwise
            )

        codec = self.options.codec
        fmtp = r"fmtp:(\d+) (?=.*packetization-mode=1).*profile-level-id=42e01f"
        video_pt = offered(fmtp if codec == "H264" else r"rtpmap:(\d+) VP8", 96)
        opus_pt = offered(r"rtpmap:(\d+) opus", 111)
        number = offered(rf"extmap:(\d+) {TRANSPORT_WIDE}", 3)
        extension = f',extmap-{number}="{TRANSPORT_WIDE}"' * self.options.transport_wide
        encoder, payloader = CODECS[codec][:2]
        self.pipeline = Gst.parse_launch(f"""pipeline.( {self.options.bin}.( name=holder
            webrtcbin name=webrtc bundle-policy=max-bundle latency=600
            videotestsrc is-live=true pattern=zone-plate kx2=20 ky2=20 kt=3
            ! video/x-raw,format=I420,width=320,height=180,framerate=25/1
            ! valve name=valve ! queue leaky=downstream max-size-buffers=1
            ! {encoder} ! identity name=frames ! {payloader} pt={video_pt} mtu=1150
            ! application/x-rtp,media=video,encoding-name={codec}{extension}
            ! webrtc.sink_0
            audiotestsrc is-live=true wave=pink-noise
            ! audio/x-raw,rate=48000,channels=2
            ! opusenc bitrate=32000 complexity=1 ! rtpopuspay pt={opus_pt}
            ! application/x-rtp,media=audio,encoding-name=OPUS ! webrtc.sink_1 ) )""")
        self.webrtc = self.pipeline.get_by_name("webrtc")
        ice = self.webrtc.get_property("ice-agent")
        # GStreamer 1.22 hands out its only reference.
        ctypes.CDLL("libgobject-2.0.so.0").g_object_ref(ctypes.c_void_p(hash(ice)))
        ice.emit("add-local-ip-address", HOST)
        ice.set_properties(ice_tcp=False, min_rtp_port=OURS, max_rtp_port=OURS)
        video = self.webrtc.get_static_pad("sink_0")
        video.get_property("transceiver").set_property("do-nack", self.options.nack)
        frames = self.pipeline.get_by_name("frames").get_static_pad("src")
        each_buffer(frames, lambda _: self.counts.update(["sent"]))
        # The browser's requests for a key frame would hide a loss.
        frames.add_probe(Gst.PadProbeType.EVENT_UPSTREAM, self.drop_key_frame_request)
        self.webrtc.connect("pad-added", self.receive)
        self.webrtc.connect(
            "on-ice-candidate", lambda _, line, text: self.candidates.append(text)
        )
        self.pipeline.connect("deep-element-added", self.watch_session)
        self.webrtc.get_by_name("rtpbin").connect(
            "new-jitterbuffer", self.ask_for_resends
        )

    @staticmethod
    def drop_key_frame_request(_, info):
        is_request = info.get_event().has_name("GstForceKeyUnit")
        return Gst.PadProbeReturn.DROP if is_request else Gst.PadProbeReturn.OK

    def watch_session(self, _pipeline, _bin, element):
        if element.get_factory() and element.get_factory().get_name() == "rtpsession":
            # The browser hears of loss sooner, and only then protects its video.
            element.set_property("rtcp-min-interval", 200 * Gst.MSECOND)
            element.connect("notify::twcc-stats", self.note_feedback)

    def ask_for_resends(self, _rtpbin, jitterbuffer, _session, _ssrc):
        # webrtcbin 1.22 gives all jitterbuffers of a bundle the last track's do-nack.
        jitterbuffer.set_property("do-retransmission", self.options.nack)

    def note_feedback(self, session, _):
        feedback = session.get_property("twcc-stats")
        self.counts["acknowledged"] += feedback.get_value("packets-recv")

    def receive(self, _, pad):
        if pad.direction != Gst.PadDirection.SRC:
            return
        self.counts["pads"] += 1
        depayloader, decoder = CODECS[self.options.codec][2:]
        is_video = (
            pad.get_current_caps().get_structure(0).get_string("media") == "video"
        )
        video = f"{depayloader} name=frames ! {decoder} name=pictures ! " * is_video
        sink = Gst.parse_bin_from_description(f"{video}fakesink async=false", True)
        self.webrtc.get_parent().add(sink)
        sink.sync_state_with_parent()
        pad.link(sink.get_static_pad("sink"))
        if not is_video:
            return each_buffer(
                pad, lambda packet: self.sound.append(packet.extract_dup(2, 2))
            )
        frames, pictures = (
            sink.get_by_name(n).get_static_pad("src") for n in ("frames", "pictures")
        )
        each_buffer(
            frames,
            lambda it: self.sums.append(zlib.adler32(it.extract_dup(0, it.get_size()))),
        )
        each_buffer(pictures, lambda _: self.counts.update(["decoded"]))

    def ask(self, signal, argument):
        self.webrtc.emit(signal, argument, promise := Gst.Promise.new())
        promise.wait()
        return promise

    def create(self, kind):
        promise = self.ask(f"create-{kind}", None)
        reply = promise.get_reply()
        description = reply.get_value(kind)
        text = description.sdp.as_text()
        self.ask("set-local-description", description)
        while not self.candidates:
            time.sleep(0.05)
        candidate = self.candidates[0].replace(str(OURS), str(RELAY))
        return re.sub(r"a=mid:.*\n", rf"\g<0>a={candidate}\r\n", text, count=1)

    def accept(self, kind, text):
        _, sdp = GstSdp.SDPMessage.new_from_text(
            re.sub(r"a=(candidate|end-of-cand).*\n", "", text)
        )
        description = GstWebRTC.WebRTCSessionDescription.new(kind, sdp)
        self.ask("set-remote-description", description)

    def start(self, offer):
        self.build(offer)
        self.pipeline.set_state(Gst.State.PLAYING)
        while not all(pad.get_current_caps() for pad in self.webrtc.sinkpads):
            time.sleep(0.05)
        if offer:
            self.accept(GstWebRTC.WebRTCSDPType.OFFER, offer)
        return self.create("answer" if offer else "offer")

    def stop(self):
        self.pipeline.get_by_name("valve").set_property("drop", True)

    def report(self, page):
        stats = {(it["type"], it.get("kind")): it for it in page["stats"]}
        seen, heard = (
            stats.get(("inbound-rtp", kind), {}) for kind in ("video", "audio")
        )
        numbers = [int.from_bytes(number, "big") for number in self.sound] or [0]
        report = {
            "agreed": {},
            "complaints": [],
            "pads": self.counts["pads"],
            "our frames": self.counts["sent"],
            "it decoded": seen.get("framesDecoded", 0),
            "it concealed": heard.get("concealedSamples", 1)
            / (heard.get("totalSamplesReceived") or 1),
            "concealments": heard.get("concealmentEvents", 0),
            "sound lost": heard.get("packetsLost", 0),
            "its frames": len(page["sums"]),
            "we decoded": self.counts["decoded"],
            "altered": len(set(self.sums) - set(page["sums"])),
            "sound missed": 1
            - len(set(numbers)) / ((numbers[-1] - numbers[0]) % 65536 + 1),
            "our packets": seen.get("packetsReceived", 0),
            "acknowledged": self.counts["acknowledged"],
        }
        while message := self.pipeline.get_bus().pop():
            body = message.get_structure()
            if message.type in (Gst.MessageType.ERROR, Gst.MessageType.WARNING):
                report["complaints"].append(body.get_value("gerror").message)
            elif body and body.get_name() == "rtpfec-agreed":
                kind, send, receive = map(body.get_value, ("kind", "send", "receive"))
                report["agreed"][kind] = f"{send} {receive}"
        if self.options.bin == "rtpfecbin":
            stats = self.pipeline.get_by_name("holder").get_property("stats")
            report |= {
                name: stats.get_value(name) for name in ("recovered", "unrecovered")
            }
        return report


def main():
    options = parse_options()
    if not options.inside:
        inside = [
            "sh",
            "-c",
            'ip link set lo up && exec "$@"',
            "sh",
            *sys.orig_argv,
            "--inside",
        ]
        os.execvp("unshare", ["unshare", "--net", *inside])
    assert [name for _, name in socket.if_nameindex()] == ["lo"], (
        "there is more than loopback"
    )

    Gst.init(None)
    call, relay, page, done = Call(options), Relay(options.seed), {}, threading.Event()
    actions = {
        "/options": lambda _: vars(options),
        "/start": call.start,
        "/answer": lambda text: call.accept(GstWebRTC.WebRTCSDPType.ANSWER, text),
        "/stop": lambda _: call.stop(),
        "/done": lambda result: page.update(result) or done.set(),
    }

    class Handler(http.server.BaseHTTPRequestHandler):
        def reply(self, kind, text):
            self.send_response(200)
            self.send_header("Content-Type", kind)
            self.end_headers()
            self.wfile.write(text.encode())

        def do_GET(self):
            self.reply("text/html", Path(__file__).with_name("page.html").read_text())

        def do_POST(self):
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            self.reply("application/json", json.dumps(actions[self.path](request)))

        def log_message(self, *_):
            pass

    relay.start()
    server = http.server.ThreadingHTTPServer((HOST, WEB), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with browser.showing(options.browser, f"http://{HOST}:{WEB}/"):
        done.wait(options.seconds + 90)
    print(json.dumps(call.report(page) if "stats" in page else page), flush=True)
    # The pipeline's threads would hold up an orderly end.
    os._exit(0 if "stats" in page else 1)


if __name__ == "__main__":
    main()
