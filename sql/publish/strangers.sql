-- The objects in a copy's schema that Aspect did not make, and whether each is a part. This continues contents.sql.
-- An older copy has no list, but all its objects were there by the transaction that recorded it.
, copy as materialized (
    select to_jsonb(c) -> 'objects' as objects, c.xmin as recorded from aspect.copy c where c.name = $1
)
select distinct content.name, is_part
from content
where case when (select jsonb_typeof(objects) from copy) = 'array'
           then key not in (select jsonb_array_elements_text(objects) from copy where jsonb_typeof(objects) = 'array')
           else age(made) < (select age(recorded) from copy) end
order by is_part, content.name
