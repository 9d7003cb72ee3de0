import java.sql.*;

/** Prints what DatabaseMetaData says. The arguments are a URL, a user and a password. */
public class JdbcMetadata {
    static void print(String call, ResultSet rows) throws SQLException {
        while (rows.next()) {
            StringBuilder line = new StringBuilder(call);
            for (int column = 1; column <= rows.getMetaData().getColumnCount(); column++) {
                line.append('|').append(rows.getString(column));
            }
            System.out.println(line);
        }
    }

    public static void main(String[] arguments) throws SQLException {
        try (Connection connection = DriverManager.getConnection(arguments[0], arguments[1], arguments[2])) {
            DatabaseMetaData meta = connection.getMetaData();
            print("schemas", meta.getSchemas());
            print("tables", meta.getTables(null, null, "zz%", null));
            print("columns", meta.getColumns(null, null, "zz%", "%"));
            print("primary keys", meta.getPrimaryKeys(null, "public", "zz_customers"));
            print("imported keys", meta.getImportedKeys(null, "Zz sales", "zz_orders"));
            print("exported keys", meta.getExportedKeys(null, "public", "zz_customers"));
            print("indexes", meta.getIndexInfo(null, "public", "zz_customers", false, false));
            print("row identifier", meta.getBestRowIdentifier(null, "public", "zz_customers", 0, true));
            print("table privileges", meta.getTablePrivileges(null, "public", "zz_customers"));
            print("column privileges", meta.getColumnPrivileges(null, "public", "zz_customers", "%"));
            print("functions", meta.getFunctions(null, null, "zz%"));
            print("function columns", meta.getFunctionColumns(null, null, "zz%", "%"));
            print("procedures", meta.getProcedures(null, null, "zz%"));
            print("user types", meta.getUDTs(null, null, "zz%", null));
            print("types", meta.getTypeInfo());
        }
    }
}
