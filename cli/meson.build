# By floors, the lowest first.
cli_sources = files(
  'output/json.c', 'output/progress.c', 'output/table.c',
  'cli.c', 'main.c',
  'files/attributes.c', 'files/bulk.c', 'files/copier.c', 'files/copies.c', 'files/cp.c',
  'files/inode.c', 'files/leaf.c', 'files/links.c', 'files/remover.c',
  'files/rm.c', 'files/sum.c', 'files/temporary.c', 'files/walk.c',
  'keys/key.c', 'keys/keygen.c',
  'trees/ask.c', 'trees/backup.c', 'trees/du.c', 'trees/expire.c', 'trees/quota.c',
  'trees/review.c', 'trees/slices.c', 'trees/snapshot.c', 'trees/tree.c', 'trees/txn.c',
  'watch/clients.c', 'watch/exposition.c', 'watch/fsck.c', 'watch/paths.c', 'watch/rates.c',
  'watch/sample.c', 'watch/scrub.c', 'watch/status.c', 'watch/status_json.c',
  'watch/status_text.c', 'watch/top.c',
  'cluster/init.c', 'cluster/layout.c', 'cluster/local.c', 'cluster/mount.c',
  'cluster/mounts.c', 'cluster/node.c', 'cluster/programs.c', 'cluster/rebuild.c',
  'cluster/retire.c', 'cluster/tune.c', 'cluster/up.c',
  'web/address.c', 'web/explorer.c', 'web/gate.c', 'web/http.c', 'web/metrics.c',
  'web/socket_user.c', 'web/web.c',
)
subdir('web')

rfs_command = executable('rfs', cli_sources,
  dependencies: [libclient_io, dependency('libcjson'), dependency('libmicrohttpd')],
  install: true)
