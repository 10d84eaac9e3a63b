"""Network cameras, working and faulty, that the tests serve on loopback."""

import contextlib
import re
import socketserver
import threading
import time
from itertools import cycle

import cv2
import numpy as np


def noise_picture(width=64, height=48):
    return np.random.default_rng(0).integers(0, 256, (height, width, 3), np.uint8)


@contextlib.contextmanager
def camera_at(*talks):
    """A server that handles each connection with the next of `talks`, and repeats the last."""

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            talk = talks[min(server.connections, len(talks) - 1)]
            server.connections += 1
            with contextlib.suppress(OSError):
                talk(self.rfile, self.wfile)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        server.connections = 0
        server.address = f"127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()


def request(incoming):
    return b"".join(iter(lambda: incoming.readline() or b"\r\n", b"\r\n")).decode()


def hang_up(incoming, outgoing):
    request(incoming)


def stall(incoming, outgoing):
    incoming.read()


def answer(status, content_type="text/html", body=b""):
    """Gives this answer to every HTTP or RTSP request."""

    def talk(incoming, outgoing):
        while asked := request(incoming):
            number = re.search("CSeq: .*\n", asked)
            head = f"RTSP/1.0 {status}\r\n{number[0]}" if number else f"HTTP/1.0 {status}\r\n"
            head += f'WWW-Authenticate: Basic realm="camera"\r\nContent-Type: {content_type}\r\n'
            outgoing.write(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)
            if not number:
                return

    return talk


def mjpeg(pictures, frames_per_connection, then=None):
    stream = cycle([cv2.imencode(".jpg", picture)[1].tobytes() for picture in pictures])

    def talk(incoming, outgoing):
        request(incoming)
        outgoing.write(b"HTTP/1.0 200 OK\r\nContent-Type: multipart/x-mixed-replace; boundary=frame\r\n\r\n")
        for _ in range(frames_per_connection):
            jpeg = next(stream)
            outgoing.write(
                b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%b\r\n" % (len(jpeg), jpeg)
            )
            time.sleep(1 / 30)
        if then:
            then(incoming, outgoing)

    return talk


def rtsp(pictures):
    """The least of RTSP: JPEG over RTP (RFC 2435), interleaved on the one connection."""

    def talk(incoming, outgoing):
        while not (asked := request(incoming)).startswith("PLAY"):
            body = "v=0\r\nm=video 0 RTP/AVP 26\r\na=control:0\r\n" * asked.startswith("DESCRIBE")
            reply(
                outgoing,
                asked,
                f"Transport: RTP/AVP/TCP;interleaved=0-1\r\nContent-Length: {len(body)}\r\n\r\n{body}",
            )
        reply(outgoing, asked, "\r\n")
        for number, picture in enumerate(pictures * 5):
            jpeg = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, 50])[1].tobytes()
            header = (
                bytes([0x80, 0x80 | 26])
                + number.to_bytes(2)
                + (3000 * number).to_bytes(4)
                + bytes(8)
                + bytes([1, 50, 60, 45])
            )
            packet = header + jpeg[jpeg.index(b"\xff\xda") + 14 :]
            outgoing.write(b"$\0" + len(packet).to_bytes(2) + packet)
            time.sleep(1 / 30)

    def reply(outgoing, asked, rest):
        outgoing.write(f"RTSP/1.0 200 OK\r\n{re.search('CSeq: .*', asked)[0]}\nSession: 1\r\n{rest}".encode())

    return talk
