"""The access model once more, as plainly as possible, for one database. It shares no code with the product.

A method that stands for a statement returns whether the statement is allowed, and carries it out if so.
"""

ADMIN, PUBLIC = "accountadmin", "public"
LISTS = {
    "DATABASE": ["SHOW TABLES", "CREATE SCHEMA", "CREATE FUNCTION", "TEMPORARY"]
    + [f"{verb} {kind}" for verb in ("CREATE", "ALTER", "DROP") for kind in ("TABLE", "VIEW")],
    "TABLE": ["SELECT", "INSERT", "UPDATE", "DELETE", "TRUNCATE", "REFERENCES", "INDEX"],
    "VIEW": ["SELECT", "INSERT", "UPDATE", "DELETE"],
    "SEQUENCE": ["USAGE", "SELECT", "UPDATE"],
    "FUNCTION": ["EXECUTE"],
}
EVERYTHING = [(privilege, kind, "*") for kind, privileges in LISTS.items() for privilege in privileges]


class Naive:
    def __init__(self, users):
        # Keyed by (type, name). A table's or a view's name here is one that it keeps through renames.
        self.owner = {("ROLE", ADMIN): ADMIN, ("ROLE", PUBLIC): ADMIN, ("DATABASE", "*"): ADMIN}
        self.members = {(ADMIN, "admin", ADMIN): False}  # (role, member, grantor): grant option
        self.grants = {}  # (role, privilege, type, name or *, grantor): grant option
        self.primary = dict.fromkeys(users, PUBLIC) | {"admin": ADMIN}
        self.secondary = dict.fromkeys(self.primary, False)

    def below(self, name):
        return {name, PUBLIC}.union(*(self.below(role) for role, member, _ in self.members if member == name))

    def active(self, user):
        return self.below(user if self.secondary[user] else self.primary[user])

    def owns(self, roles, kind, name):
        return ADMIN in roles or self.owner.get((kind, name)) in roles

    def governs(self, roles, kind, name):
        return self.owns(roles, kind, name) or (kind in LISTS and self.owns(roles, "DATABASE", "*"))

    def holders(self, roles, privilege, kind, name, option=False):
        return {
            role
            for (role, *what, _), has_option in self.grants.items()
            if role in roles and what in ([privilege, kind, name], [privilege, kind, "*"]) and has_option >= option
        }

    def has(self, roles, privilege, kind, name="*"):
        return self.governs(roles, kind, name) or bool(self.holders(roles, privilege, kind, name))

    def set_role(self, user, role):
        if role != PUBLIC and not any(each[:2] == (role, user) for each in self.members):
            return False
        self.primary[user], self.secondary[user] = role, False
        return True

    def create(self, user, kind, name):
        if not self.has(self.below(self.primary[user]), f"CREATE {kind}", "ACCOUNT" if kind == "ROLE" else "DATABASE"):
            return False
        self.owner[kind, name] = self.primary[user]
        return True

    def may(self, user, verb, kind, name):
        roles, level = self.active(user), "ACCOUNT" if kind == "ROLE" else "DATABASE"
        return self.owns(roles, kind, name) or self.has(roles, f"{verb} {kind}", level)

    def drop(self, user, kind, name):
        if not self.may(user, "DROP", kind, name) or name in (ADMIN, PUBLIC):
            return False
        heir = self.owner[kind, name]
        owned = [key for key, owner in self.owner.items() if owner == name]
        if any(kind == "VIEW" for kind, _ in owned) and not self.vouches(user, heir):
            return False
        self.owner |= dict.fromkeys(owned, heir)
        del self.owner[kind, name]
        self.grants = self.orphaned(self.grants, name)
        self.members = self.orphaned(self.members, name)
        return self.demote()

    def orphaned(self, entries, name):
        kept = {}
        for (*what, grantor), option in entries.items():
            key = (*what, ADMIN if grantor == name else grantor)
            if name not in what:
                kept[key] = kept.get(key, False) or option
        return kept

    def vouches(self, user, role):
        return ADMIN in self.active(user) or role in self.below(user)

    def demote(self):
        for user, role in self.primary.items():
            if not any(each[:2] == (role, user) for each in self.members):
                self.primary[user] = PUBLIC
        return True

    def transfer(self, user, kind, name, heir):
        if not self.owns(self.active(user), kind, name) or name in (ADMIN, PUBLIC):
            return False
        if kind == "VIEW" and heir != self.owner[kind, name] and not self.vouches(user, heir):
            return False
        above = heir
        while kind == "ROLE" and above != ADMIN:
            if above == name:
                return False
            above = self.owner["ROLE", above]
        for key in [key for key in self.grants if key[3:] == (name, self.owner[kind, name]) and key[2] in LISTS]:
            self.grants[*key[:4], heir] = self.grants.pop(key) or self.grants.get((*key[:4], heir), False)
        self.owner[kind, name] = heir
        return True

    def grantors(self, user, privilege, kind, name):
        roles = self.active(user)
        owners = {self.owner.get((kind, name)), self.owner["DATABASE", "*"] if kind in LISTS else None}
        return roles & {ADMIN} or roles & owners or self.holders(roles, privilege, kind, name, option=True)

    def grant(self, user, rights, role, option):
        grantors = [self.grantors(user, *right) for right in rights]
        if not all(grantors) or role == ADMIN or (option and role == PUBLIC):
            return False
        for right, (by,) in zip(rights, grantors, strict=True):
            self.grants[role, *right, by] = self.grants.get((role, *right, by), False) or option
        return True

    def revoke(self, user, rights, role):
        roles = self.active(user)
        if not all(self.grantors(user, *right) for right in rights) or role == ADMIN:
            return False
        for key in [key for key in self.grants if key[0] == role and key[1:4] in rights]:
            if self.governs(roles, *key[2:4]) or key[4] in roles:
                del self.grants[key]
        return True

    def managers(self, user, role, member):
        roles, to_user = self.active(user), member in self.primary
        if role == ADMIN:
            return roles & {ADMIN} if to_user else set()
        owner = {self.owner["ROLE", role]} if to_user else set()
        return roles & owner or roles & {ADMIN} or self.holders(roles, "MANAGE GRANTS", "ACCOUNT", "*")

    def role_grantors(self, user, role, member):
        options = {m for (r, m, _), option in self.members.items() if r == role != ADMIN and option}
        usable = {user, *self.active(user)} if member in self.primary else set()
        return self.managers(user, role, member) or options & usable

    def grant_role(self, user, role, member, option):
        by = self.role_grantors(user, role, member)
        if not by or member in (ADMIN, PUBLIC) or member in self.below(role):
            return False
        self.members[role, member, *by] = self.members.get((role, member, *by), False) or option
        return True

    def revoke_role(self, user, role, member):
        if not self.role_grantors(user, role, member):
            return False
        any_grantor, own = self.managers(user, role, member), {user, *self.active(user)}
        for key in [key for key in self.members if key[:2] == (role, member) and (any_grantor or key[2] in own)]:
            del self.members[key]
        return self.demote()
