-- The large objects whose ids :ids gives, in pieces of 256 kB, with their owners and the roles that may read and write them.
select m.oid, piece.start, piece.content, pg_get_userbyid(m.lomowner)::text, granted.readers, granted.writers
from pg_largeobject_metadata m,
lateral (
    select array_agg(role) filter (where privilege_type = 'SELECT') as readers,
           array_agg(role) filter (where privilege_type = 'UPDATE') as writers
    from aclexplode(coalesce(m.lomacl, acldefault('L', m.lomowner))),
         lateral (select case grantee when 0 then '' else pg_get_userbyid(grantee)::text end) named (role)
) granted,
lateral (
    with recursive piece (start, content) as (
        select 0::bigint, lo_get(m.oid, 0, 262144)
        union all
        select start + 262144, lo_get(m.oid, start + 262144, 262144) from piece where length(content) = 262144
    )
    table piece
) piece
where m.oid in (:ids)
