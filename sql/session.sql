-- What a role or database sets by default must not change what Aspect reads, or stop a long step.
-- With is_local, the settings end with the transaction.
select pg_catalog.set_config(wanted.name, wanted.value, :is_local)
from (values
    ('search_path', ''),
    ('lock_timeout', '30s'),
    ('idle_in_transaction_session_timeout', '0'),
    ('idle_session_timeout', '0'),
    ('transaction_timeout', '0'),
    ('default_transaction_isolation', 'read committed'),
    ('TimeZone', 'UTC'),
    ('DateStyle', 'ISO'),
    ('IntervalStyle', 'postgres'),
    ('extra_float_digits', '3'),
    ('bytea_output', 'hex'),
    ('standard_conforming_strings', 'on'),
    ('quote_all_identifiers', 'off'),
    ('client_min_messages', 'warning'),
    ('jit', 'off'),
    -- On a Citus coordinator, shards are no tables of the schema, and gathered rows have no limit.
    ('citus.show_shards_for_app_name_prefixes', ''),
    ('citus.max_intermediate_result_size', '-1')
) wanted (name, value)
where pg_catalog.current_setting(wanted.name, true) is not null
