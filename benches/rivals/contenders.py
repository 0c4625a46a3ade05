"""How each contender is set up. All get the same time, and are tuned to mend."""

from dataclasses import dataclass

HOST = "127.0.0.1"
OURS, BARE = "rtpfecsink", "no protection"
NAMES = [OURS, "SRT", "SRT+FEC", "librist", "ristsink", "RTX"]


@dataclass
class Ends:
    """The commands of both ends, and the payload type that they carry."""

    sender: list[str]
    receiver: list[str]
    pt: int = 96


def rtp_caps(pt: int) -> str:
    encoding = "H264" if pt == 96 else "MP2T"
    return (
        f"application/x-rtp,media=video,clock-rate=90000,encoding-name={encoding},"
        f"payload={pt},ssrc=(uint){0x5EED0000}"
    )


def source(port: int, caps: str) -> str:
    return f"udpsrc address={HOST} port={port} buffer-size=4000000 caps={caps}"


def sink(port: int, own_port: int) -> str:
    return (
        f"udpsink host={HOST} port={port} bind-address={HOST} bind-port={own_port} "
        "sync=false async=false"
    )


class Setup:
    """For one path, in milliseconds, on the ports from `base` on. link.c draws them."""

    def __init__(self, base: int, rtt: int, budget: int) -> None:
        self.base = base
        self.near, self.far, self.rx, self.tx = (base + n for n in (10, 20, 30, 40))
        self.wait = budget - rtt // 2
        # Five requests, in the time in which they can still help.
        fits = self.wait > rtt + 10
        self.retry = min(rtt + 10, (self.wait - rtt) // 5) if fits else rtt

    def ends(self, name: str) -> Ends:
        rows = min(5, max(2, self.wait // 45))
        return {
            BARE: self.bare(),
            OURS: self.rtpfec(),
            "SRT": self.srt(""),
            "SRT+FEC": self.srt(
                f"&packetfilter=fec,cols:10,rows:{rows},layout:even,arq:always"
            ),
            "librist": self.librist(),
            "ristsink": self.ristsink(),
            "RTX": self.rtx(),
        }[name]

    def pipelines(self, sender: str, receiver: str, pt: int = 96) -> Ends:
        sender = f"{source(self.base, rtp_caps(pt))} ! {sender}"
        receiver = f"{receiver} ! {sink(self.base + 2, self.base + 3)}"
        launch = ["gst-launch-1.0", "-q"]
        return Ends(launch + sender.split(), launch + receiver.split(), pt)

    def bare(self) -> Ends:
        return self.pipelines(sink(self.near, self.tx), source(self.rx, rtp_caps(96)))

    def rtpfec(self) -> Ends:
        return self.pipelines(
            f"rtpfecsink host={HOST} port={self.near} bind-address={HOST} "
            f"bind-port={self.tx} latency={self.wait} sync=false",
            f"rtpfecsrc address={HOST} port={self.rx} latency={self.wait}",
        )

    def srt(self, more: str) -> Ends:
        both = (
            f"localaddress={HOST}&latency={self.wait}&payloadsize=1200"
            f"&retransmitalgo=0{more}"
        )
        caller = f"srt://{HOST}:{self.near}?mode=caller&localport={self.tx}&{both}"
        return self.pipelines(
            f'srtsink sync=false async=false uri="{caller}"',
            f'srtsrc uri="srt://{HOST}:{self.rx}?mode=listener&{both}"',
        )

    def librist(self) -> Ends:
        both = (
            f"buffer={self.wait}&reorder-buffer=1&rtt-min={self.retry}"
            f"&rtt-max={self.retry}&congestion-control=0"
        )
        sender = f"-i udp://@{HOST}:{self.base} -o rist://{HOST}:{self.near}?{both}"
        receiver = f"-i rist://@{HOST}:{self.rx}?{both} -o udp://{HOST}:{self.base + 2}"
        return Ends(
            f"ristsender -v 3 -S 0 {sender}".split(),
            f"ristreceiver -v 3 -S 0 {receiver}".split(),
        )

    def ristsink(self) -> Ends:
        """In GStreamer 1.22 it knows only the static payload types."""
        inner = "rist_rtp_udpsink0"
        return self.pipelines(
            f"ristsink address={HOST} port={self.near} {inner}::sync=false "
            f"{inner}::bind-address={HOST} {inner}::bind-port={self.tx}",
            f"ristsrc address={HOST} port={self.rx} receiver-buffer={self.wait} "
            "reorder-section=1 max-rtx-retries=20 min-rtcp-interval=10",
            pt=33,
        )

    def rtx(self) -> Ends:
        """What rtpbin builds from its aux slots, which gst-launch cannot reach."""
        types = 'payload-type-map="application/x-rtp-pt-map,96=(uint)97"'
        session, rtcp = "rtpsession name=s rtp-profile=avpf", "application/x-rtcp"
        return self.pipelines(
            f"rtprtxsend {types} max-size-packets=2000 ! s.send_rtp_sink "
            f"{session} rtcp-min-interval=500000000 "
            f"s.send_rtp_src ! {sink(self.near, self.near + 5)} "
            f"s.send_rtcp_src ! {sink(self.near + 1, self.near + 6)} "
            f"{source(self.tx + 2, rtcp)} ! s.recv_rtcp_sink",
            f"{session} rtcp-min-interval=0 bandwidth=2000000 rtcp-fraction=0.1 "
            f"{source(self.rx, rtp_caps(96))} ! s.recv_rtp_sink "
            f"{source(self.rx + 1, rtcp)} ! s.recv_rtcp_sink "
            f"s.send_rtcp_src ! {sink(self.far + 2, self.far + 7)} "
            f"s.recv_rtp_src ! rtprtxreceive {types} ! rtpssrcdemux "
            f"! rtpjitterbuffer latency={self.wait} do-retransmission=true rtx-delay=0 "
            "rtx-delay-reorder=1 rtx-next-seqnum=false "
            f"rtx-retry-timeout={self.retry} rtx-min-retry-timeout=0",
        )
