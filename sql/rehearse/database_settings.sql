-- The commands that give the database $1 the settings of this one, which a template does not hand on.
select format('begin; select set_config(%L, %L, true); alter database %I set %s from current; commit',
              name, substr(setting, length(name) + 2), $1::text, name)
from pg_db_role_setting join pg_database d on d.oid = setdatabase, unnest(setconfig) setting, split_part(setting, '=', 1) name
where datname = current_database() and setrole = 0
