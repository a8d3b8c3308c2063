-- One schema for each kind of key that a plain copy of its rows would break. A line of two dashes and a name begins each.

-- fixed_length_code
create table a (code char(3) primary key check (code ~ '^[A-Z]{3}$'), n int);
insert into a select chr(65+n/676)||chr(65+n/26%26)||chr(65+n%26), n from generate_series(0,499) n;
create table b (id serial primary key, code char(3) not null references a);
insert into b(code) select code from a, generate_series(1,n%4);

-- keys_around_zero
create table a (id int primary key check (id <> 0), x text);
insert into a select n,'x' from generate_series(-200,200) n where n<>0;
create table b (id bigint primary key, a int references a);
insert into b select n*1000003, nullif(n%200,0) from generate_series(1,900) n;

-- even_keys
create table a (id int primary key check (id % 2 = 0));
insert into a select generate_series(2,800,2);

-- date_key
create table days (d date primary key, v int);
insert into days select '2020-01-01'::date+n, n from generate_series(1,400) n;
create table m (id serial primary key, d date not null references days, v numeric);
insert into m(d,v) select d, 1.5 from days, generate_series(1,v%3);

-- addresses_and_readings
create table dev (id serial primary key, mac macaddr unique not null, ip inet unique);
insert into dev(mac,ip) select ('08:00:2b:01:00:'||lpad(to_hex(n),2,'0'))::macaddr, '10.0.0.0'::inet+n from generate_series(1,100) n;
create table r (dev int references dev, at timestamptz, v float8, primary key(dev,at));
insert into r select id, '2024-01-01Z'::timestamptz+k*interval '1 hour', random() from dev, generate_series(1,20+id%7) k;

-- json_member
create table a (id serial primary key, doc jsonb not null);
create unique index on a ((doc->>'k'));
insert into a(doc) select jsonb_build_object('k','v'||n) from generate_series(1,300) n;

-- one_admin
create table u (id serial primary key, admin bool not null);
create unique index on u (admin) where admin;
insert into u(admin) select n=1 from generate_series(1,300) n;
create table p (id serial primary key, u int not null references u);
insert into p(u) select 1+n*n%300 from generate_series(1,900) n;

-- one_main_address
create table u (id serial primary key);
insert into u select generate_series(1,300);
create table ad (id serial primary key, u int not null references u, main bool not null);
create unique index on ad(u) where main;
insert into ad(u,main) select id,k=1 from u, generate_series(1,id%4) k;

-- required_cycle
create table a (id int primary key, b int not null);
create table b (id int primary key, a int not null references a);
insert into a select n, n from generate_series(1,200) n;
insert into b select n, 1+(n-1)%200 from generate_series(1,500) n;
alter table a add foreign key (b) references b;

-- root_points_at_itself
create table a (id int primary key, p int not null references a);
insert into a select n, greatest(n/3,1) from generate_series(1,600) n;

-- linked_list
create table a (id int primary key, prev int unique references a);
insert into a select n, case when n%20<>1 then n-1 end from generate_series(1,600) n;

-- hash_partitions
create table u (id bigint primary key) partition by hash(id);
create table u0 partition of u for values with (modulus 2, remainder 0);
create table u1 partition of u for values with (modulus 2, remainder 1);
insert into u select generate_series(1,400);
create table o (id bigint, u bigint references u, primary key(id,u)) partition by hash(u);
create table o0 partition of o for values with (modulus 2, remainder 0);
create table o1 partition of o for values with (modulus 2, remainder 1);
insert into o select n,1+n*n%400 from generate_series(1,1500) n;

-- generated_unique
create table u (id serial primary key, email text not null, norm text generated always as (lower(email)) stored unique);
insert into u(email) select 'U'||n||'@x.y' from generate_series(1,300) n;

-- exclusion_on_expression
create table room (id serial primary key);
insert into room select generate_series(1,60);
create table bk (id serial primary key, room int not null references room, s timestamptz, f timestamptz, exclude using gist (room with =, tstzrange(s,f) with &&));
insert into bk(room,s,f) select id, t, t+interval '1 hour' from (select id, '2024-01-01 00:00:01.5Z'::timestamptz + k*interval '1 hour'+id*interval '1 s' t from room, generate_series(0,id%9) k) x;

-- exclusion_without_link
create table sh (id serial primary key, r tstzrange, exclude using gist (r with &&));
insert into sh(r) select tstzrange(t,t+interval '1 hour') from generate_series('2024-01-01Z'::timestamptz,'2024-01-10Z','1 hour') t;

-- match_full
create table p (a int, b text, primary key(a,b));
insert into p select n/5, 'b'||n%5 from generate_series(0,299) n;
create table c (id serial primary key, a int, b text, foreign key (a,b) references p match full);
insert into c(a,b) select case when n%4>0 then n*n%60 end, case when n%4>0 then 'b'||n%5 end from generate_series(1,900) n;

-- bytea_key
create table a (h bytea primary key check (length(h)=16));
insert into a select decode(md5(n::text),'hex') from generate_series(1,200) n;
create table b (id serial primary key, h bytea references a);
insert into b(h) select decode(md5((1+n*n%200)::text),'hex') from generate_series(1,600) n;

-- domain_keys
create domain uid as int check (value > 0);
create domain sku as text check (value ~ '^[A-Z]{2}\d{4}$');
create table a (id uid primary key, s sku unique);
insert into a select n,'AB'||lpad(n::text,4,'0') from generate_series(1,300) n;
create table b (id serial primary key, a uid references a, s sku references a(s));
insert into b(a,s) select 1+n*n%300,'AB'||lpad((1+n%300)::text,4,'0') from generate_series(1,900) n;

-- two_links_in_one_column
create table a (id int primary key);
insert into a select generate_series(1,200);
create table b (id int primary key references a);
insert into b select generate_series(1,200,2);
create table c (id serial primary key, x int references a references b);
insert into c(x) select 1+2*(n*n%100) from generate_series(1,500) n;

-- subtypes
create table party (id int primary key, kind text not null, unique(id,kind));
insert into party select n, case when n%3=0 then 'org' else 'person' end from generate_series(1,300) n;
create table org (id int primary key, kind text not null default 'org' check (kind='org'), foreign key (id,kind) references party(id,kind));
insert into org select id from party where kind='org';
create table person (id int primary key, kind text not null default 'person' check (kind='person'), employer int references org, foreign key (id,kind) references party(id,kind));
insert into person select id,'person',3*(1+id%100) from party where kind='person';

-- float_key
create table a (id float8 primary key);
insert into a select generate_series(0,200);

-- formatted_texts
create table a (id serial primary key, phone varchar(12) unique check (phone ~ '^\d{3}-\d{3}-\d{4}$'), isbn char(13) unique, e citext unique);
insert into a(phone,isbn,e) select '555-'||lpad((n*7%1000)::text,3,'0')||'-'||lpad((n*37%10000)::text,4,'0'), (9780000000000+n*7919)::text, 'Bob'||chr(65+n%26)||chr(97+n/26)||'@x.y' from generate_series(1,400) n;

-- versions
create table doc (id int, ver int, body text, primary key(id,ver));
insert into doc select n,k,'b' from generate_series(1,100) n, generate_series(1,1+n%4) k;
create table note (id serial primary key, doc int, ver int, foreign key(doc,ver) references doc);
insert into note(doc,ver) select id,ver from doc, generate_series(1,id%3);

-- tenant_without_table
create table u (tenant_id int, id int, primary key(tenant_id,id));
insert into u select n%10, n/10 from generate_series(0,399) n;
create table o (tenant_id int, id int, u int not null, primary key(tenant_id,id), foreign key(tenant_id,u) references u);
insert into o select n%10, n/10, n*n/7%40 from generate_series(0,1499) n;

-- unique_coalesce
create table p (id serial primary key);
insert into p select generate_series(1,100);
create table c (id serial primary key, p int references p, name text not null);
create unique index on c (coalesce(p,0), name);
insert into c(p,name) select nullif(n%101,0),'n'||n/101 from generate_series(0,500) n;

-- few_lines
create table o (id serial primary key);
insert into o select generate_series(1,100);
create table l (o int references o, line int check (3 >= line), primary key (o, line));
insert into l select id, k from o, generate_series(1, 1 + id % 3) k;

-- generated_member
create table hooks (id serial primary key, body jsonb not null, ref text generated always as (body -> 'to' ->> 'ref') stored unique);
insert into hooks (body) select jsonb_build_object('to', jsonb_build_object('ref', 'e' || n)) from generate_series(1,100) n;

-- once_a_day
create table u (id serial primary key);
insert into u select generate_series(1,100);
create table ck (id serial primary key, u int not null references u, at timestamp not null);
create unique index on ck (u, (at::date));
insert into ck(u,at) select id,'2024-01-01'::timestamp+k*interval '1 day'+random()*interval '20 hours' from u, generate_series(1,id%12) k;

-- other_types
create table a (amount numeric(8,2) unique, ratio real unique, pause interval unique, path ltree unique);
insert into a select n/4.0, n*1.5, n*interval '1 min', ('top.n'||n)::ltree from generate_series(1,300) n;
