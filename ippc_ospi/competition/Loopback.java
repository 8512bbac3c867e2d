import java.io.File;
import java.io.IOException;
import java.io.InputStream;
import java.net.InetAddress;
import java.net.URL;
import java.net.URLClassLoader;
import java.nio.charset.StandardCharsets;
import java.util.Arrays;

/**
 * Runs a Java program so that its server sockets listen on 127.0.0.1 alone.
 *
 * <p>Usage: java Loopback.java CLASSPATH MAIN-CLASS ARGUMENT...
 *
 * <p>Java has no setting for the address that a socket binds by default. So, as the program's
 * classes are loaded, their references to java.net.ServerSocket are renamed to a subclass. The two
 * names are equally long, which keeps a class file valid. Nothing on disk is changed.
 */
public class Loopback {
    public static class ServerSocket extends java.net.ServerSocket {
        public ServerSocket(int port) throws IOException {
            super(port, 0, InetAddress.getByName("127.0.0.1"));
        }

        public ServerSocket(int port, int backlog, InetAddress ignored) throws IOException {
            this(port);
        }
    }

    static class Loader extends URLClassLoader {
        Loader(URL[] path) {
            super(path, Loopback.class.getClassLoader());
        }

        @Override
        protected Class<?> findClass(String name) throws ClassNotFoundException {
            URL file = findResource(name.replace('.', '/') + ".class");
            if (file == null) {
                throw new ClassNotFoundException(name);
            }
            try (InputStream stream = file.openStream()) {
                byte[] code = new String(stream.readAllBytes(), StandardCharsets.ISO_8859_1)
                        .replace("java/net/ServerSocket", "Loopback$ServerSocket")
                        .getBytes(StandardCharsets.ISO_8859_1);
                return defineClass(name, code, 0, code.length);
            } catch (IOException error) {
                throw new ClassNotFoundException(name, error);
            }
        }
    }

    public static void main(String[] words) throws Exception {
        String[] entries = words[0].split(File.pathSeparator);
        URL[] path = new URL[entries.length];
        for (int i = 0; i < entries.length; i++) {
            path[i] = new File(entries[i]).toURI().toURL();
        }
        Object arguments = Arrays.copyOfRange(words, 2, words.length);
        new Loader(path).loadClass(words[1]).getMethod("main", String[].class).invoke(null, arguments);
    }
}
