\set aid random(1, 100000 * :scale)
SELECT a.aid AS account_aid, a.abalance AS account_abalance, b.bid AS branch_bid, b.bbalance AS branch_bbalance
FROM public.pgbench_accounts AS a JOIN public.pgbench_branches AS b ON b.bid = a.bid
WHERE a.aid = :aid AND a.filler <> 'closed :aid' ORDER BY a.aid LIMIT 21;
