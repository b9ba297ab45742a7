"""The WebSocket's candles and TWAPs. A message that may lack something has `"partial": true`."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from hlingest.node.paths import Stream
from hlingest.serve.api import shapes
from hlingest.serve.api.frames import frame
from hlingest.serve.delivery.pushes import Pushes
from hlingest.serve.delivery.topic import Piece
from hlingest.serve.past.candles import INTERVALS_MS
from hlingest.serve.past.memory import News
from hlingest.serve.view import View


@dataclass(frozen=True)
class Candle(Pushes):
    needs = Stream.FILLS

    interval: str

    def greeting(self, view: View, subject: str) -> Iterator[bytes]:
        candles, step_ms = view.past.candles, INTERVALS_MS[self.interval]
        if not ((minutes := candles.minutes) and view.logs[Stream.FILLS].is_live):
            return
        start_ms = minutes.last_ms // step_ms * step_ms
        is_short = start_ms < minutes.since_ms
        if not (is_short and candles.loading) and (
            found := candles.candle(subject, start_ms, step_ms)
        ):
            is_partial = is_short or any(before > start_ms for _, before in minutes.gaps[-1:])
            data = shapes.candle(subject, self.interval, start_ms, found)
            yield frame("candle", data, is_partial=is_partial)

    def on_news(self, view: View, news: News, subjects: Collection[str]) -> Iterator[Piece]:
        for coin in subjects if news.traded is None else filter(subjects.__contains__, news.traded):
            for piece in self.greeting(view, coin):
                yield coin, piece


@dataclass(frozen=True)
class TwapStates(Pushes):
    needs = Stream.FILLS

    dex: str

    def greeting(self, view: View, subject: str) -> Iterator[bytes]:
        twaps = view.past.twaps
        running = [
            each for each in twaps.running(subject) if shapes.is_in(each.state["coin"], self.dex)
        ]
        is_whole = twaps.has_all(shapes.time_ms(view)) and all(
            each.is_executed_known for each in running
        )
        data = {"dex": self.dex, "user": subject, "states": [each[:2] for each in running]}
        yield frame("twapStates", data, is_partial=not is_whole)

    def on_news(self, view: View, news: News, subjects: Collection[str]) -> Iterator[Piece]:
        for user in filter(subjects.__contains__, news.twap_users):
            yield user, next(self.greeting(view, user))


@dataclass(frozen=True)
class TwapHistory(Pushes):
    needs = Stream.FILLS

    def greeting(self, view: View, subject: str) -> Iterator[bytes]:
        data = {"isSnapshot": True, "user": subject, "history": shapes.twap_history(view, subject)}
        yield frame("userTwapHistory", data, is_partial=True)

    def on_news(self, view: View, news: News, subjects: Collection[str]) -> Iterator[Piece]:
        for status in news.twap_statuses:
            if (user := status["state"]["user"].lower()) in subjects:
                yield (
                    user,
                    frame(
                        "userTwapHistory", {"user": user, "history": [shapes.twap_record(status)]}
                    ),
                )
