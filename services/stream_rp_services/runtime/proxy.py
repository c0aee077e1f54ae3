"""The one HTTP address of `stream-rp run`, behind which all its services answer."""

import asyncio
from collections.abc import Iterator, Sequence

import aiohttp
import prometheus_client
from aiohttp import web
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.parser import text_string_to_metric_families
from yarl import URL

from stream_rp_services.runtime import listener
from stream_rp_services.runtime.supervisor import Child

_PASSED_ON = ("Content-Type", "Content-Security-Policy", "X-Content-Type-Options", "Cache-Control")


class _Families(dict[str, Metric]):
    def collect(self) -> Iterator[Metric]:
        yield from self.values()


class Proxy:
    """Joins the services' metrics and health, and passes all else on to the dashboard."""

    def __init__(self, children: Sequence[Child], session: aiohttp.ClientSession) -> None:
        self._children, self._session = children, session
        self.app = web.Application()
        self.app.router.add_get("/metrics", self._metrics)
        self.app.router.add_get("/{check:healthz|readyz}", self._check)
        self.app.router.add_get("/{rest:.*}", self._dashboard)

    async def _ask_all(self, path: str) -> dict[str, tuple[bool, str]]:
        async def ask(child: Child) -> tuple[bool, str]:
            if not child.running or child.listener is None:
                return child.running, ""
            url, limit = listener.url_of(child.listener) + path, aiohttp.ClientTimeout(2)
            try:
                async with self._session.get(url, timeout=limit) as response:
                    return response.ok, await response.text()
            except (aiohttp.ClientError, TimeoutError):
                return False, ""

        answers = await asyncio.gather(*map(ask, self._children))
        return {child.name: answer for child, answer in zip(self._children, answers, strict=True)}

    async def _check(self, request: web.Request) -> web.Response:
        answers = await self._ask_all(request.path)
        lines = (
            f"{name}: {text.strip() or ('ok' if good else 'no answer')}"
            for name, (good, text) in answers.items()
        )
        return listener.verdict(all(good for good, _ in answers.values()), "\n".join(lines))

    async def _metrics(self, _: web.Request) -> web.Response:
        answers, families = await self._ask_all("/metrics"), _Families()
        up = GaugeMetricFamily("stream_rp_up", "Whether a service answers.", labels=["service"])
        restarts = CounterMetricFamily(
            "stream_rp_restarts", "Times that a service was started again.", labels=["service"]
        )
        families.update(up=up, restarts=restarts)
        for child in self._children:
            good, text = answers[child.name]
            up.add_metric([child.name], good)
            restarts.add_metric([child.name], child.restarts)
            for family in text_string_to_metric_families(text if good else ""):
                if (first := families.setdefault(family.name, family)) is not family:
                    first.samples += family.samples
        body = prometheus_client.generate_latest(families)
        return web.Response(body=body, headers=listener.METRICS_TYPE)

    async def _dashboard(self, request: web.Request) -> web.Response:
        (inner,) = (c.listener for c in self._children if c.name == "dashboard" and c.listener)
        url = URL(listener.url_of(inner) + request.rel_url.raw_path_qs, encoded=True)
        try:
            async with self._session.get(url, timeout=aiohttp.ClientTimeout(20)) as response:
                headers = {k: response.headers[k] for k in _PASSED_ON if k in response.headers}
                return web.Response(
                    status=response.status, body=await response.read(), headers=headers
                )
        except (aiohttp.ClientError, TimeoutError):
            return listener.verdict(False, "the dashboard does not answer")
