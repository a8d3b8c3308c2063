<?xml version="1.0" encoding="UTF-8"?>
<testsuites>
  <testsuite name="{{ name }}" tests="{{ tests.len() }}" failures="{{ failures }}" errors="0" skipped="{{ skipped }}">
    {%- for test in tests %}
    <testcase classname="{{ test.group }}" name="{{ test.name }}" time="{{ test.seconds }}">
      {%- if let Some(text) = test.failure %}<failure message="{{ text }}">{{ text }}</failure>{% endif %}
      {%- if let Some(text) = test.skipped %}<skipped message="{{ text }}"/>{% endif -%}
    </testcase>
    {%- endfor %}
  </testsuite>
</testsuites>
