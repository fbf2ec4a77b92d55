\echo Use "ALTER EXTENSION mvpbt UPDATE TO '1.1'" to load this file. \quit

