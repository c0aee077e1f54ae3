"""The long-running services: a thin asyncio shell around each of the search's stages."""
