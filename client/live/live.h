/*
 * live.h: the live tree, as an implementation of table.h. It answers from the cache what leases
 * cover, and sends each change to its partition's primary. live.c puts a client together.
 */
#pragma once
#include "client/session/session.h"

/* names.c */
uint64_t live_name_valid_until(struct client *client, uint64_t directory, struct span name);
int live_lookup(struct client *client, uint64_t directory, struct span name,
                struct client_entry *out);
enum client_knowledge live_knowledge(struct client *client, uint64_t directory, struct span name);
int live_mkdir(struct client *client, const struct client_user *user, uint64_t directory,
               struct span name, uint32_t mode, struct client_entry *out);
int live_create(struct client *client, const struct client_user *user, uint64_t directory,
                struct span name, const struct new_inode *what, struct client_entry *out);
/* The same as either, but gives the inode, and nothing to a cache above. */
int live_make(struct client *client, const struct client_user *user, uint64_t directory,
              struct span name, const struct new_inode *what, inode_view *out);
int live_link(struct client *client, uint64_t ino, uint64_t directory, struct span name,
              struct client_entry *out);
int live_unlink(struct client *client, uint64_t directory, struct span name);
int live_rmdir(struct client *client, uint64_t directory, struct span name);
int live_rename(struct client *client, uint64_t from_directory, struct span from_name,
                uint64_t to_directory, struct span to_name, unsigned flags);

/* listing.c */
struct client_listing *live_opendir(struct client *client, uint64_t directory);
void live_closedir(struct client_listing *opened);
int live_readdir(struct client_listing *opened, uint64_t after_cookie, bool with_attrs,
                 client_dirent_visitor *visit, void *context);

/* attributes.c */
int live_getattr(struct client *client, uint64_t ino, struct client_attr *out);
bool live_glance(struct client *client, uint64_t ino, struct span name, struct client_entry *out);
int live_readlink(struct client *client, uint64_t ino, GBytes **out);
int live_setattr(struct client *client, uint64_t ino, const struct client_setattr *change,
                 struct client_attr *out);
int live_read_xattrs(struct client *client, uint64_t ino, xattrs_reader *read, void *context);
int live_setxattr(struct client *client, const Pb__SetXattrRequest *request);
/* Fills `out`, with a time for the cache above if the inode is still leased. Does not wait, and
 * nothing may wait between this and the answer to that cache. */
void live_hand_up(struct client *client, const Pb__Inode *inode, struct client_attr *out);

/* file.c */
int live_commit(struct client_file *opened);
int live_flush(struct client_file *opened);
int live_fsync(struct client_file *opened);
int live_fsyncdir(struct client *client, uint64_t directory);
int live_open(struct client *client, uint64_t ino, int flags, struct client_file **out,
              bool *keep_pages);
int live_close(struct client_file *opened);
int live_read(struct client_file *opened, uint64_t offset, size_t size, GBytes **out);
int live_write(struct client_file *opened, uint64_t offset, struct span data);
int live_write_back(struct client_file *opened, uint64_t offset, struct span data);
int live_fallocate(struct client_file *opened, int mode, uint64_t offset, uint64_t size);
int64_t live_seek(struct client_file *opened, uint64_t offset, int whence);
bool live_predates_loss(const struct client_file *opened);
void live_resume(struct client_file *opened);
void live_note_dropped(struct client_file *opened);
/* Opens an empty file without a name: see session_draft(). */
int live_open_draft(struct client *client, const struct client_user *user, uint64_t pattern,
                    bool yanked, struct client_file **out);
/* The error with which writes were dropped, if this open file has yet to report it; or 0. */
int live_unreported_error(struct client_file *opened);

/* share.c */
int64_t live_offer(struct client_file *file);
int64_t live_share(struct client_file *to, uint64_t offset, const struct client_range *ranges,
                   size_t count);
/* The same, and with `yank` for a file that live_open_draft() has opened as yanked. */
int64_t live_share_as(struct client_file *to, uint64_t offset, const struct client_range *ranges,
                      size_t count, bool yank);
int64_t live_yank(const struct client_user *user, const struct client_range *range,
                  struct client_file **out);

/* locks.c */
int live_setlock(struct client_file *file, const struct client_lock *lock, bool wait);
int live_getlock(struct client_file *file, struct client_lock *lock);
int handle_setlock(const struct handle *handle, const struct client_lock *lock, bool wait);
/* Drops the handle's locks, which may wait, and closes it whatever the result. */
int handle_unlock_and_close(struct handle *handle);
void locks_serve_tickets(struct client *client);
