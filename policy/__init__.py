"""The rules of Rolegate. Nothing here touches a socket, a database or a clock."""
