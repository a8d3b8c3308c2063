-- How Citus holds the tables $1: the distribution column, whether it is a reference table, and the bytes of its rows and
-- of its indexes in one placement of each shard.
select logicalrelid::oid, column_to_column_name(logicalrelid, partkey), repmodel = 't',
       div(heap, placements)::bigint, div(greatest(total - heap, 0), placements)::bigint
from pg_dist_partition p,
lateral (select sum(citus_table_size(member)) as heap, sum(citus_total_relation_size(member)) as total
         from (select p.logicalrelid union select relid from pg_partition_tree(p.logicalrelid)) members (member)) sizes,
lateral (select greatest(count(*), 1) / greatest(count(distinct shardid), 1) as placements
         from pg_dist_shard s join pg_dist_placement using (shardid) where s.logicalrelid = p.logicalrelid) shards
where logicalrelid::oid = any ($1::oid[])
