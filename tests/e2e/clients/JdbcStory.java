import java.sql.*;
import java.util.Arrays;

/** Arguments: URL, user, password. Prints one line for each step; test_drivers.py knows what they must say. */
public class JdbcStory {
    public static void main(String[] args) throws Exception {
        try (Connection connection = DriverManager.getConnection(args[0], args[1], args[2]);
             Statement plain = connection.createStatement();
             PreparedStatement insert = connection.prepareStatement("INSERT INTO orders VALUES (?, ?)");
             PreparedStatement find = connection.prepareStatement("SELECT item FROM public.orders WHERE id = ?")) {
            connection.setAutoCommit(false);
            try {
                plain.execute("INSERT INTO orders VALUES (1, 'refused')");
            } catch (SQLException error) {
                System.out.println("denied " + error.getSQLState());
            }
            connection.rollback();

            plain.execute("SET ROLE writer");
            System.out.println("role " + first(plain.executeQuery("SELECT current_role")));
            for (int id = 1; id <= 20; id++) {
                insert.setInt(1, id);
                insert.setString(2, "item " + id);
                insert.addBatch();
            }
            System.out.println("batch " + Arrays.stream(insert.executeBatch()).sum());
            connection.commit();

            plain.execute("INSERT INTO orders VALUES (21, 'undone')");
            connection.rollback();

            plain.execute("RESET ROLE");
            // From the fifth use on, the driver prepares on the server and asks for binary results.
            String item = null;
            for (int id = 1; id <= 7; id++) {
                find.setInt(1, id);
                item = first(find.executeQuery());
            }
            System.out.println("prepared " + item);

            plain.setFetchSize(3);
            int count = 0;
            for (ResultSet rows = plain.executeQuery("SELECT * FROM orders"); rows.next(); ) {
                count++;
            }
            System.out.println("count " + count);
            connection.commit();
        }
    }

    private static String first(ResultSet rows) throws SQLException {
        rows.next();
        return rows.getString(1);
    }
}
