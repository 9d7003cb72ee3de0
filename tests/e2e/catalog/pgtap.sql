CREATE TYPE mood AS ENUM ('sad', 'glad')
CREATE DOMAIN code AS text
CREATE TABLE people (id serial PRIMARY KEY, name varchar(20) NOT NULL UNIQUE, mood mood DEFAULT 'glad', CHECK (id > 0))
CREATE TABLE pets (id int, owner int REFERENCES people) PARTITION BY RANGE (id)
CREATE TABLE few_pets PARTITION OF pets FOR VALUES FROM (0) TO (9)
CREATE VIEW glad AS SELECT name FROM people WHERE mood = 'glad'
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'
CREATE TRIGGER touched BEFORE UPDATE ON people FOR EACH ROW EXECUTE FUNCTION touch()
CREATE POLICY mine ON people USING (true)
INSERT INTO people (name) VALUES ('ann'), ('bob')
BEGIN
SELECT * FROM no_plan()
SELECT has_schema('public'), has_table('people'), has_table('public', 'people', 'there'), hasnt_table('none'), has_table('none')
SELECT has_view('glad'), has_sequence('people_id_seq'), has_enum('mood'), has_domain('code'), has_extension('pgtap')
SELECT tables_are('public', ARRAY['people', 'pets', 'few_pets']), columns_are('people', ARRAY['id', 'name'])
SELECT has_column('people', 'name'), col_type_is('people', 'name', 'character varying(20)'), col_not_null('people', 'name')
SELECT col_default_is('people', 'mood', 'glad'::mood), col_is_pk('people', 'id'), col_is_unique('people', 'name'), has_check('people')
SELECT fk_ok('pets', 'owner', 'people', 'id'), has_index('people', 'people_name_key', 'name'), index_is_unique('people_name_key')
SELECT is_partitioned('pets'), partitions_are('pets', ARRAY['few_pets']), enum_has_labels('mood', ARRAY['sad', 'glad'])
SELECT has_function('touch'), function_returns('touch', 'trigger'), function_lang_is('touch', 'plpgsql'), isnt_definer('touch')
SELECT has_trigger('people', 'touched'), trigger_is('people', 'touched', 'touch'), policies_are('people', ARRAY['mine'])
SELECT has_cast('integer', 'bigint'), has_operator('integer', '+', 'integer'), has_language('plpgsql')
SELECT results_eq('SELECT name::text FROM glad ORDER BY 1', ARRAY['ann', 'bob']), set_eq('SELECT id FROM people', ARRAY[2, 3])
PREPARE everyone AS SELECT id FROM people
SELECT bag_eq('everyone', 'VALUES (1), (2)'), is_empty('TABLE pets'), isnt_empty('everyone')
SELECT throws_ok('INSERT INTO people (name) VALUES (NULL)', '23502'), lives_ok('CREATE SCHEMA made'), has_schema('made')
SELECT todo('later', 1)
SELECT is(1, 2), skip('not now', 1)
SELECT * FROM finish()
ROLLBACK
CREATE SCHEMA suite
CREATE FUNCTION suite.test_people() RETURNS SETOF text LANGUAGE plpgsql AS $$ BEGIN INSERT INTO people (name) VALUES ('cy'); RETURN NEXT is(count(*), 3::bigint) FROM people; RETURN NEXT has_pk('people'); END $$
SELECT * FROM runtests('suite'::name)
