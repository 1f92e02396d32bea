-- Compose runs this with psql at every start. Postgres's image makes the role `glycast` its first superuser, and
-- Postgres lets that role neither lose the privilege nor hand over all that it owns. So it is renamed `postgres`, and
-- an ordinary role takes its name, its password and its objects. New volumes and those of earlier releases go this way.
\set ON_ERROR_STOP on
SELECT rolsuper AS is_superuser FROM pg_roles WHERE rolname = current_user \gset
\if :is_superuser
    \getenv password PGPASSWORD
    BEGIN;
    -- No role can rename itself.
    CREATE ROLE glycast_renamer SUPERUSER;
    SET SESSION AUTHORIZATION glycast_renamer;
    ALTER ROLE glycast RENAME TO postgres;
    SET SESSION AUTHORIZATION postgres;
    DROP ROLE glycast_renamer;

    -- With no password, the superuser can log in only from inside Postgres's container.
    ALTER ROLE postgres PASSWORD NULL;
    CREATE ROLE glycast LOGIN PASSWORD :'password';
    ALTER DATABASE glycast OWNER TO glycast;

    -- A table takes its indexes and its sequences along.
    SELECT format('ALTER TABLE %s OWNER TO glycast', oid::regclass) FROM pg_class
    WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p', 'v', 'm') \gexec
    SELECT format('ALTER ROUTINE %s OWNER TO glycast', oid::regprocedure) FROM pg_proc
    WHERE pronamespace = 'public'::regnamespace \gexec
    SELECT format('ALTER TYPE %s OWNER TO glycast', oid::regtype) FROM pg_type
    WHERE typnamespace = 'public'::regnamespace AND typowner = 'postgres'::regrole AND typcategory <> 'A' \gexec
    COMMIT;
\endif
