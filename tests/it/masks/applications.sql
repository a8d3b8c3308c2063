-- Tables in the manner of several frameworks. Each value that must not reach a copy is also put into `secret.value`.
create extension hstore schema pg_catalog;
create function pg_temp.drawn(seed text, length int) returns text language sql
    return left(translate(encode(sha512(seed::bytea), 'base64'), E'+/\n', 'xY'), length);

create table accounts (
    id int primary key, type text not null, name text not null unique, name_lower text not null unique, display_name text,
    email text, "NormalizedEmail" text, avatar text, website text, otp_seed text, encrypted_password text, theme text);
insert into accounts
select n, 'Person', login, lower(login), 'Zofia' || chr(96 + n) || ' Wrzesniak' || chr(96 + n), email, upper(email), md5(lower(email)),
       'https://blog' || n || '.inner.test', case when n % 13 = 0 then upper(pg_temp.drawn('otp' || n, 32)) end,
       '$2a$12$' || pg_temp.drawn('password' || n, 53), 'dark'
from generate_series(1, 26) n, concat('ZWrzes', chr(96 + n)) login, concat('Z.', n, '@Inner.test') email;
insert into accounts (id, type, name, name_lower, display_name)
values (-1, 'Person', 'helper', 'helper', 'Helper'), (27, 'Person', 'Ghost', 'ghost', null);

create table authors (id int primary key, kind text not null, login text not null, surname text not null);
insert into authors select n, 'Writer', 'quill' || n, 'Penhaligon' || n from generate_series(1, 12) n;
insert into authors values (13, 'Visitor', '', 'Passerby');

create table teams (id int primary key, name text not null, owner_name text not null, head_sha text not null);
insert into teams select id, case when id % 2 = 0 then 'Owners' else 'Crew ' || id end, name, left(encode(sha256(name::bytea), 'hex'), 40)
from accounts where id > 0;

create table api_tokens (id int primary key, account_id int references accounts, scope text, value text not null unique);
insert into api_tokens select n, n, 'read', md5('token' || n) from generate_series(1, 20) n;
create table web_sessions (id uuid primary key, account_id int references accounts);
insert into web_sessions select md5('session' || n)::uuid, n from generate_series(1, 20) n;
create table schema_migrations (version text primary key, applied_sum text);
insert into schema_migrations select n, md5('migration' || n) from generate_series(1, 5) n;

create table options (option_name text primary key, option_value text);
insert into options values ('site_title', 'Tracker'), ('smtp.password', 'correct horse'), ('password_min_length', '8'),
    ('maps', pg_temp.drawn('maps', 30)), ('database', 'postgres://app:tr0ub4dor@db.test/app'),
    ('mailer', 'a:2:{s:4:"port";i:25;s:8:"password";s:7:"sesame7";}');
create table fields (id int primary key, account_id int references accounts, field_id int, value text);
insert into fields select 2 * n + field, n, field, case field when 0 then 'blue' else 100 + n || ' Quince Road' end
from generate_series(1, 20) n, generate_series(0, 1) field;

create table form_fields (id int primary key, title text);
insert into form_fields values (1, 'Team'), (2, 'Date of birth'), (3, 'Maiden name');
create table answers (id int primary key, form_field_id int, value text);
insert into answers select n, 1 + n % 3, (array['Blue', '1931-05-' || 10 + n, 'Oxenstierna' || n])[1 + n % 3] from generate_series(1, 18) n;
create table identities (account_id int references accounts, provider text, uid text, mfasecret text);
insert into identities select n, 'corp', 7700123400 + n, 'seedword' || n from generate_series(1, 20) n;
create table commits (id int primary key, made_by text);
insert into commits select n, 'Ulrike Tannhauser <u' || n || '@elsewhere.test>' from generate_series(1, 5) n;

create table clerks (id int primary key, username text, full_name text);
insert into clerks values (1, 'jvoigt', 'Jolanthe Voigt');
create table parcels (id int primary key, recipient text, remark text, remote_address text);
insert into parcels select n, 'Eudokia Palaiolog' || chr(96 + n), 'packed by jvoigt', 'https://depot.test/' || n from generate_series(1, 9) n;

create type contact as (last_name text, phone text, floor int);
create table profiles (account_id int primary key references accounts, extras hstore, next_of_kin contact, history text, photo bytea);
insert into profiles
select n, hstore(array['layout', 'wide', 'mobile', '0151 7654' || 300 + n, 'secret_key', 'opensesame' || n]),
       row('Kinsella' || n, '555-01' || 10 + n, n)::contact, E'---\nlast_name: Formerly' || n || E'\nplan: gold\n',
       '\xffd8'::bytea || convert_to(repeat('face', 50), 'utf8')
from generate_series(1, 20) n;

create table posts (id int primary key, account_id int references accounts, body text);
insert into posts select n, n, (array['ring +33 6 12 34 56 ' || 10 + n, 'seen at 198.51.100.' || n, 'thanks @zwrzes' || chr(96 + n),
    'Dear Wrzesniak' || chr(96 + n), 'post to https://chat.test/in?k=' || md5('hook' || n), 'fixed in 2.10.3.4.1 on 2024-03-01'])[1 + n % 6]
from generate_series(1, 24) n;

create schema secret;
create table secret.value as
select unnest(array[name, display_name, email, avatar, website, otp_seed, encrypted_password]) as value from accounts where id between 1 and 26
union select value from api_tokens
union select id::text from web_sessions
union select md5('hook' || n) from generate_series(1, 24) n
union select unnest(array['quill', 'Penhaligon', 'Wrzes', 'correct horse', pg_temp.drawn('maps', 30), 'tr0ub4dor', 'sesame', 'Quince', '0151 7654',
                          'Kinsella', '555-011', 'Formerly', '66616365', '12 34 56', '198.51.100',
                          'Oxenstierna', '77001234', 'seedword', 'Tannhauser', 'elsewhere', 'voigt', 'Eudokia']);
