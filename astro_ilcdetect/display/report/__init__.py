"""The report: one HTML file that says what was found, and whether to trust it.

``page`` puts it together. ``evidence`` runs the finder again for the ``checks``, and ``summary``
writes the top of the page. ``rows``, ``sky`` and ``thumbnails`` pack the data that the page's own
``scripts/`` read; ``scripts/main.js`` joins the map, the table and the panel.
"""
