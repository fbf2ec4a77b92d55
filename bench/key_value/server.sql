-- The functions of server.c. The library's path takes the place of MODULE_PATHNAME.
CREATE FUNCTION key_value_attach(ledger text) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME';
CREATE FUNCTION key_value_key(age bigint) RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME';
CREATE FUNCTION key_value_value(key bigint) RETURNS bytea LANGUAGE c AS 'MODULE_PATHNAME';
CREATE FUNCTION key_value_checkpoint() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME';
CREATE PROCEDURE key_value_run(index regclass, workload "char", client int) LANGUAGE c AS 'MODULE_PATHNAME';
CREATE PROCEDURE key_value_check(index regclass) LANGUAGE c AS 'MODULE_PATHNAME';
