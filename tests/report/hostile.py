"""Users' text that must stay text."""

MARKUP = "</script><script>document.title='ran'</script><b id=made>東京 $x{$"
AREA_NAMES = [MARKUP, '=HYPERLINK("x")', "</template>O'Hare &amp; {{ 7 }}", "Long" * 30]
