SELECT postgis_full_version()
CREATE SCHEMA maps
CREATE TABLE maps.towns (id serial PRIMARY KEY, name text, spot geometry(Point, 4326), area geography(Polygon))
CREATE INDEX ON maps.towns USING gist (spot)
INSERT INTO maps.towns (name, spot) SELECT 't' || n, ST_SetSRID(ST_MakePoint(n % 90, n % 45), 4326) FROM generate_series(1, 200) n
SELECT AddGeometryColumn('maps', 'towns', 'road', 4326, 'LINESTRING', 2)
SELECT AddGeometryColumn('maps', 'towns', 'wall', 4326, 'POLYGON', 2, false)
CREATE TABLE loose (shape geometry)
INSERT INTO loose VALUES ('SRID=3857;POINT(1 2)')
SELECT Populate_Geometry_Columns('loose'::regclass)
SELECT Populate_Geometry_Columns()
CREATE VIEW spots AS SELECT id, spot FROM maps.towns
SELECT f_table_schema, f_table_name, f_geometry_column, coord_dimension, srid, type FROM geometry_columns ORDER BY 1, 2, 3
SELECT f_table_schema, f_table_name, f_geography_column, srid, type FROM geography_columns
SELECT Find_SRID('maps', 'towns', 'spot')
SELECT UpdateGeometrySRID('maps', 'towns', 'road', 3857)
SELECT DropGeometryColumn('maps', 'towns', 'wall')
ANALYZE maps.towns
SELECT ST_EstimatedExtent('maps', 'towns', 'spot')::text
SELECT ST_AsText(ST_Transform(spot, 3857), 1) FROM maps.towns ORDER BY spot <-> 'SRID=4326;POINT(3 3)', id LIMIT 3
SELECT count(*) FROM maps.towns WHERE ST_DWithin(spot::geography, 'POINT(10 10)', 500000)
SELECT ST_AsGeoJSON(t.*) FROM spots t WHERE id = 1
SELECT length(ST_AsMVT(t)) FROM (SELECT id, ST_AsMVTGeom(spot, 'BOX(0 0,90 90)') FROM spots ORDER BY id) t
SELECT auth_name FROM spatial_ref_sys WHERE srid = 4326
SELECT DropGeometryTable('loose')
CREATE TABLE tiles (id serial, tile raster)
INSERT INTO tiles (tile) VALUES (ST_AddBand(ST_MakeEmptyRaster(4, 4, 0, 0, 1, -1, 0, 0, 4326), '8BUI'::text, 7))
SELECT AddRasterConstraints('tiles'::name, 'tile'::name)
SELECT r_table_name, srid, scale_x, num_bands, pixel_types FROM raster_columns
SELECT (ST_SummaryStats(tile)).sum FROM tiles
